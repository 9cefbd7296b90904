"""Other people's files: arrays, tables, radio samples and index sets."""

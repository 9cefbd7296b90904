"""Files: models, codes, captures and results."""

"""Our own versioned files: models, codes, framing and compressed files."""

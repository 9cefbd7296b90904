"""Code design."""

"""Training on samples, with Lightning."""

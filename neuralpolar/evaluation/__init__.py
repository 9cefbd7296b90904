"""Information rates, error rates and their plots."""

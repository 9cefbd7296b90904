"""Receivers: from raw samples to an estimate of each symbol and its variance."""

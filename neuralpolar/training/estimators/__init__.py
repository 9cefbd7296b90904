"""Estimates of the information rate from samples, and inputs that raise them."""

"""Kernels that need no walk: the transform, noise, drift sections and density evolution."""

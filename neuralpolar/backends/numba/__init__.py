"""The walks on the CPU kernels."""

"""What a native library adds to the kernels, and how all that becomes an object file."""

"""The walks on an NVIDIA GPU, from the CUDA C in `source/`, which is compiled at run time."""

"""The two devices that run the kernels: a GPU through CuPy, and the CPU."""

"""The kernel sources and their host build, installed as ``gpumatch_kernels``. It is private."""

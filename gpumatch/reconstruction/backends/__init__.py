"""The residual images and the particles, on a device and in the NumPy reference."""

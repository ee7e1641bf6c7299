"""Runs the tracker's kernels on a device, or their NumPy references, which give the same bits."""

"""Finds the particles in a few frames, given neither a volume nor a tolerance, and learns how the cameras are off.

``calibration`` and ``inspection`` both rest on this. ``sample`` picks the frames, and ``region`` bounds the search.
``seed`` finds the first true matches, ``growth`` spreads from them, and ``fit`` solves for all cameras at once.
"""

"""The units and flags of the residual images, as kernels/reconstruction has them."""

SATURATED = 1  # the flags in a pixel's two lowest bits
IGNORED = 2
PHASES = 64  # places of a spot within a pixel; rounding to one is far below the noise
TILE = 16  # pixels between the nodes of a background; even a crowd leaves a few of them dark
SEGMENT = 128  # pixels that one thread searches for peaks
TYPICAL_PEAK = 4096  # so that rounding a pixel to a whole number loses nothing
LARGEST_PEAK = 10**7  # so that many spots can overlap within 32 bits

"""The units and flags of the residual images, as kernels/reconstruction has them."""

SATURATED = 1  # the flags in a pixel's two lowest bits
IGNORED = 2
MARGIN = 16  # ignored pixels around an image, which hold the widest spot's window
LONGEST_STREAK = 24  # px, which that margin holds too
STRIP = 8  # pixels side by side, which eight threads or one vector take at once
TILE = 16  # pixels between the nodes of a background; even a crowd leaves a few of them dark
SEGMENT = 128  # pixels of a row that one team of threads walks along
TYPICAL_PEAK = 4096  # so that rounding a pixel to a whole number loses nothing
LARGEST_PEAK = 10**7  # so that many spots can overlap within 32 bits

NO_PEAK = 2**28  # a threshold that no pixel reaches
CACHE_CELLS = 12  # per half diagonal; new particles are sorted by these, for the cache

"""From pixels to rays and back. ``gpumatch.io.labs`` reads cameras from other programs' files."""

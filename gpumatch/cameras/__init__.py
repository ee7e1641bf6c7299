"""Camera models: from pixels to rays and back. ``gpumatch.experiments`` reads them from other programs' files."""

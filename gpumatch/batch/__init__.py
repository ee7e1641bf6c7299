"""Running a batch: many frames, many workers, and output that survives a crash."""

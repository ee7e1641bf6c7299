"""Other programs' files: calibrations, parameters, detections. ``recognition`` tells them apart."""

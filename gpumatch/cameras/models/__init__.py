"""The ways in which calibrations describe a camera. Each is a ``CameraModel``."""

"""Particles from images. ``ipr`` has the steps, and ``gpumatch.reconstructor`` the verbs."""

from .. import former_names

__getattr__ = former_names.resolver(__name__)

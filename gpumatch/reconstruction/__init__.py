"""Particles from images.

``job`` takes a frame through ``images``, ``optics`` and ``ipr``, which works on one of the
``backends``. ``gpumatch.reconstructor`` has the verbs.
"""

from .. import former_names

__getattr__ = former_names.resolver(__name__)

"""How a particle is imaged: the rays, the projection and the shapes of the spots."""

from ... import former_names

__getattr__ = former_names.resolver(__name__)

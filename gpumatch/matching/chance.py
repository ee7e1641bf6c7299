"""A control for any search: with the rays displaced at random, all matches are by chance."""

from dataclasses import dataclass

import numpy as np

from ..rays import Rays, moved


@dataclass(frozen=True)
class ControlParameters:
    """How many tolerances of displacement spoil nearly all true tuples."""

    for_pairs: float = 20  # a pair is only spoilt by the part across both rays, so it takes more
    for_more_rays: float = 5


CONTROL = ControlParameters()


def control_displacement(size: int) -> float:
    """How many tolerances the control moves the rays, for tuples of ``size`` rays."""
    return CONTROL.for_pairs if size == 2 else CONTROL.for_more_rays


def displaced(rays: Rays, distance: float) -> Rays:
    """Each ray goes its own way, by about ``distance`` along each axis."""
    steps = distance * np.random.default_rng(0).normal(size=(len(rays), 3))
    return moved(rays, rays.origins + steps, rays.directions)

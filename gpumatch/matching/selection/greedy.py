"""Accepts candidates in a given order. This step alone must run on the host."""

import numpy as np

from ...checks import Array
from ...devices import host_library
from ..frame import Candidates, OrderedFrame
from ..rules import Tolerance
from ..settings import Settings


def accept(found: Candidates, order: Array, frame: OrderedFrame, settings: Settings) -> Array:
    """Accept the candidates in ``order``, going down it while their rays have quota."""
    order = order.astype(np.int64)
    rules = (
        settings.max_matches_per_ray,
        settings.min_separation,
        isinstance(settings.rule, Tolerance),
    )
    count = host_library.call(
        "accept_candidates",
        found.rows,
        found.fits,
        order,
        len(order),
        frame.cameras,
        len(frame),
        *rules,
    )
    return order[:count]

"""Chooses the matches among the candidates, in the same way for every back end."""

import numpy as np

from ... import checks
from ...checks import Array
from ...rays import Rays
from ..budget import Finder
from ..frame import Candidates, publish
from ..settings import Ranker
from .by_size import BySize
from .greedy import accept
from .joint import select_jointly


def select(rays: Rays, finder: Finder) -> tuple[Candidates, Array | None]:
    """The matches, best first, and their confidence if the selection gives one."""
    frame = finder.frame
    settings = finder.settings
    needed = settings.cameras_needed(len(rays.rig))
    if frame.cameras < needed:
        return Candidates.join([], frame.cameras), np.empty(
            0
        ) if settings.select == "joint" else None
    supply = BySize(finder, needed)
    if settings.select == "joint":
        return select_jointly(supply)
    if isinstance(settings.select, str):
        return supply.accept_in_turn(vote=settings.select == "vote"), None

    return _accept_by_keys(rays, supply, settings.select), None


def _accept_by_keys(rays: Rays, supply: BySize, ranker: Ranker) -> Candidates:
    """Accept the candidates in the order of the keys that the user's function gives them."""
    found = supply.everything()
    if not len(found):
        return found
    keys = checks.host_array("the result of select", ranker(publish(rays, supply.frame, found)))
    if keys.shape != (len(found),):
        raise ValueError(
            f"select must return one sort key per candidate, shape ({len(found)},), not "
            f"{keys.shape}"
        )
    if np.isnan(keys).any():
        raise ValueError(f"select returned NaN for candidate {np.isnan(keys).argmax()}")
    order = np.argsort(keys, kind="stable")
    return found.take(accept(found, order[keys[order] < np.inf], supply.frame, supply.settings))

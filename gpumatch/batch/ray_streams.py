"""Frames of rays that a user's program supplies one by one."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ..errors import GpumatchError
from ..matching.settings import Settings, default_min_cameras
from ..rays import Rays, annotated

LOOK_AHEAD_FRAMES = 32  # in which a third camera should show up
LOOK_AHEAD_RAYS = 100_000  # a frame so large shows all cameras, and more would take memory


def numbered(frames: Iterable[Rays]) -> Iterator[Rays]:
    """The frames, with their position as their number if they have none."""
    for position, rays in enumerate(frames):
        if not isinstance(rays, Rays):
            raise TypeError(
                f"frames must hold gpumatch.Rays, but item {position} is a {type(rays).__name__}"
            )
        yield annotated(rays, frame=position) if rays.frame is None else rays


def settle_min_cameras(
    frames: Iterator[Rays], settings: Settings
) -> tuple[Iterator[Rays], Settings]:
    """Fix the default ``min_cameras`` from the first frames, so that an empty camera cannot lower
    it later.
    """
    if settings.min_cameras:
        return frames, settings
    seen: list[Rays] = []
    rig: set[int] = set()
    try:
        for rays in frames:
            seen.append(rays)
            rig.update(rays.rig.tolist())
            seen_enough = len(seen) >= LOOK_AHEAD_FRAMES or sum(map(len, seen)) > LOOK_AHEAD_RAYS
            if len(rig) > 2 or seen_enough:
                break
    except Exception as error:
        frames = _fail(error)
    needed = default_min_cameras(max(len(rig), 2))  # a second camera may still come
    rest = _refuse_third_camera(frames, rig) if needed == 2 else frames
    return itertools.chain(iter(seen), rest), replace(settings, min_cameras=needed)


def _fail(error: Exception) -> Iterator[Rays]:
    """Raises in its turn, after the sound frames before it."""
    yield from ()
    raise error


def _refuse_third_camera(frames: Iterator[Rays], rig: set[int]) -> Iterator[Rays]:
    """The frames, for as long as they keep to two cameras."""
    for rays in frames:
        rig.update(rays.rig.tolist())
        if len(rig) > 2:
            raise GpumatchError(
                f"frame {rays.frame} brings a third camera, but the first frames had set "
                "min_cameras to 2: give min_cameras, or list all cameras in Rays(rig=...)"
            )
        yield rays

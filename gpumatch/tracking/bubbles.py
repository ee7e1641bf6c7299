"""Bubbles among the tracers. They are masked for those, and matched and linked by themselves."""

from dataclasses import replace

import numpy as np

from ..cameras.camera import model_of, rays_or_nan
from ..checks import Array
from ..rays import Rays
from ..reconstruction.ipr.iterations import Ipr
from ..tracks import unknown_traits
from .active import Cloud

TOLERANCE = 0.08  # of their usual diameter, as the centre of a disc that touches another errs so
SIZE_RATIO = 1.4  # between one bubble's views, in lengths; depth and outlines give about 1.2


def match_bubbles(ipr: Ipr) -> Cloud:
    """The bubbles of a frame whose images have been searched for their discs."""
    rig = ipr.rig
    columns = np.vstack([_disc_rays(ipr, label) for label in range(len(rig.cameras))])
    if not len(columns):
        return Cloud.untracked(np.empty((0, 3)))
    diameters, labels = columns[:, 6:].T
    rays = Rays(columns[:, :3], columns[:, 3:6], labels.astype(int), sizes=diameters)
    if rig.correction:
        rays = rig.correction.apply(rays)
    pixels = max(TOLERANCE * np.median(diameters) / rig.pixel.mean() / ipr.blur, 1)
    settings = ipr.settings_for(pixels, ipr.settings.cameras_needed(len(rig.cameras)))
    matches, _ = ipr.engine.match_only(rays, replace(settings, max_size_ratio=SIZE_RATIO))

    is_seen = matches.rays >= 0
    traits = unknown_traits(len(matches))
    traits["views"] = is_seen.sum(axis=1)
    traits["diameters"] = (diameters[matches.rays] * is_seen).sum(axis=1) / traits["views"]
    return Cloud.untracked(matches.points, traits=traits)


def _disc_rays(ipr: Ipr, label: int) -> Array:
    """(n, 8): the origins and directions of one camera's discs, their diameters, and its label."""
    camera = ipr.rig.cameras[label]
    discs = ipr.images[label].bubbles
    pixels = discs[:, :2] - ipr.rig.shifts[label] + model_of(camera).first_pixel
    diameters = discs[:, 2] * ipr.rig.pixel[label]
    rows = np.column_stack([*rays_or_nan(camera, pixels), diameters, np.full(len(discs), label)])
    return rows[np.isfinite(rows).all(axis=1)]

"""The shift of one more camera, from where its rays pass the particles that the others
have found.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .disparity_peaks import PEAKS, DisparityPeak, find_peak
from .sampled_frames import SampledFrames


@dataclass(frozen=True)
class ShiftParameters:
    """A single camera's disparities have two dimensions only, so its reach can be wide."""

    reach: float = 7  # spacings of its rays, at which a few hundred particles still make a peak
    least_reach: float = 0.03  # of the view's radius; about 10 px on a sensor of a megapixel
    most_reach: float = 0.12  # beyond this the camera is not merely shifted
    outline_rays: int = 500  # that tell which particles the camera can see
    tested_points: int = 3000  # for that
    particles: int = 300  # the nearest to their middle, where the shift is nearly the same
    least_share: float = 0.1  # of those, that must be in the peak


SHIFT = ShiftParameters()


def find_shift(
    sample: SampledFrames, column: int, points: Array, frames: Array
) -> DisparityPeak | None:
    """The peak of a camera's disparities from (n, 3) particles in (n,) frames, if it has a clear
    one.
    """
    view = sample.views[column]
    reach = SHIFT.reach * sample.spacing[column]
    reach = float(np.clip(reach, SHIFT.least_reach * view.radius, SHIFT.most_reach * view.radius))
    step = sample_step(len(points), SHIFT.tested_points)
    local = ((points - view.origin) @ view.axes.T)[::step]
    frames = frames[::step]

    visible = np.flatnonzero(_in_view(sample, column, local, reach))
    if len(visible) < PEAKS.fewest:
        return None
    from_middle = np.linalg.norm(local[visible] - np.median(local[visible], axis=0), axis=1)
    near = visible[from_middle.argsort()[: SHIFT.particles]]

    disparities = []
    owners = []
    for frame in np.unique(frames[near]).tolist():
        places, slopes = sample.seen_by(frame, column).T.copy().reshape(2, 2, -1)
        for point in local[near[frames[near] == frame]]:
            offsets = places + slopes * point[2] - point[:2, None]
            close = offsets[:, np.square(offsets).sum(axis=0) < reach**2].T
            disparities.append(close)
            owners.append(np.broadcast_to(point, (len(close), 3)))
    peak = find_peak(np.vstack(disparities), np.vstack(owners), reach, np.pi * reach**2)
    return peak if peak and peak.excess > SHIFT.least_share * len(near) else None


def _in_view(sample: SampledFrames, column: int, local: Array, reach: float) -> Array:
    """(n,): which points, in the view's coordinates, lie among the camera's rays."""
    rays = np.vstack([sample.seen_by(frame, column) for frame in range(len(sample.frames))])
    rays = rays[:: sample_step(len(rays), SHIFT.outline_rays)]
    places = rays[:, :2] + rays[:, 2:] * local[:, None, 2:]
    squared_gaps = np.square(places - local[:, None, :2]).sum(axis=2).min(axis=1, initial=np.inf)
    spacing = 2 * sample.views[column].radius / np.sqrt(len(rays) + 1)
    return squared_gaps < max(reach, spacing) ** 2

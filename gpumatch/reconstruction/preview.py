"""Per camera, a crop of the image with the particles marked, beside what is left unexplained."""

import numpy as np
from matplotlib.figure import Figure

from ..checks import Array
from .detection import layout_of
from .layout import IGNORED, PHASES, SATURATED
from .pieces import whole_particles
from .rounds import Rounds

SPOTS = 120
SIDES = (48, 400)  # that a crop should hold; its least and its greatest side


def draw_preview(rounds: Rounds, frame: int) -> Figure:
    plan = layout_of(rounds.optics)
    residual = rounds.canvas.residual()
    spots = whole_particles(rounds)[1]
    across = min(plan.cameras, 2)
    rows = -(-plan.cameras // across)
    figure = Figure(figsize=(6.6 * across, 0.4 + 3.2 * rows), layout="constrained")
    figure.suptitle(f"Frame {frame}: {len(spots):,} particles")
    for camera, optics in enumerate(rounds.optics):
        places = spots[spots[:, camera, 2] > 0, camera, :2] / PHASES - plan.margin
        grey = optics.image.grey
        middle = _crowded_place(places) if len(places) else np.array(grey.shape[::-1]) / 2
        gaps = np.sort(np.abs(places - middle).max(axis=1, initial=0))
        side = int(np.clip(2 * gaps[SPOTS] if len(gaps) > SPOTS else SIDES[1], *SIDES))
        left, top = np.clip(middle - side / 2, 0, np.maximum(np.array(grey.shape[::-1]) - side, 0)).astype(int)
        crop = np.s_[top : top + side, left : left + side]
        pixels = plan.image_in(residual, camera)
        extent = (left - 0.5, left + grey[crop].shape[1] - 0.5, top + grey[crop].shape[0] - 0.5, top - 0.5)
        image, rest = (figure.add_subplot(rows, 2 * across, 2 * camera + place) for place in (1, 2))
        dark = float(np.median(optics.image.levels))
        typical = optics.typical
        image.imshow(grey[crop], cmap="gray", vmin=dark, vmax=dark + 1.2 * typical, extent=extent)
        image.plot(*places.T, "+", color="tab:orange", markersize=4, markeredgewidth=0.8, scalex=False, scaley=False)
        image.set_title(f"camera {camera}, and its particles", fontsize=10)
        unexplained = np.where(pixels[crop] & IGNORED, np.nan, (pixels[crop] >> 2) / optics.image.gain)
        unexplained[(pixels[crop] & SATURATED > 0) & (unexplained < 0)] = 0  # such a pixel is only a lower bound
        drawn = rest.imshow(unexplained, cmap="RdBu_r", vmin=-typical, vmax=typical, extent=extent)
        rest.set(yticks=[])
        rest.set_title("unexplained, in grey levels", fontsize=10)
        figure.colorbar(drawn, ax=rest, shrink=0.75)
    return figure


def _crowded_place(places: Array) -> Array:
    """The spot that has most others near it. The middle of all may be empty, as in a ring."""
    from scipy.spatial import KDTree

    some = places[:: len(places) // 500 + 1]
    return some[KDTree(places).query(some, [min(SPOTS, len(places))])[0].argmin()]

"""What an image's clearest peaks tell: the typical height and width of a spot, and the clutter.

A *cross* is a peak's pixel, then those to its left, to its right, above it and under it.
"""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..units import TILE
from .background import pixels_of, tiles_of
from .options import NARROWEST_SPOT, WIDEST_SPOT


@dataclass(frozen=True)
class SpotParameters:
    """Which peaks are looked at, and how they are summed up."""

    sure: float = 7  # times the noise: a peak that is certainly a spot
    searched_pixels: int = 400_000  # in rows spread over the image, which nearly always give enough
    enough_peaks: int = 300  # for a width within a few percent
    # Clutter is told by the counts of peaks above one, three and nine times the sure level.
    sparse: float = 0.003  # peaks per pixel, at which spots seldom overlap
    clutter_step: float = 3
    clutter_falls_to: float = 0.45  # of the count in a step; particles of one kind stay above it
    clutter_straightness: float = 0.5  # the second step's ratio over the first; 1 for a power law
    clutter_peaks: int = 20  # above the last level, for those ratios to mean anything
    glare_tile: float = 4  # times the sparse density of peaks, in one tile
    glare_around: float = 2  # and in the nine around it, so that a chance clump is no glare
    brightest_held: float = 0.9  # the quantile at which peaks are capped, so that few cannot rule
    clear_height: float = 0.5  # of the typical peak, for a width that noise does not spoil
    unsaturated: float = 0.95  # of the saturation
    fewest_unsaturated: int = 10  # or else the saturated ones count too
    usual_width: float = 0.7  # px, where there are no spots to tell
    flattest: float = 1e-3  # the least curvature of a peak's logarithm
    first_quantile: float = 0.35  # of the widths; merged spots are wider, so the single lie low
    mode_shares: tuple[float, ...] = (0.6, 0.5, 0.4, 0.3, 0.3, 0.3)  # that narrow in on the mode

    hot: float = 15  # times the noise: a peak so high would light its neighbours
    hot_neighbour: float = 0.02  # of it; a spot of 0.5 px gives each 13%, and the brightest more
    hot_noise: float = 2.5  # times the noise, which the brightest neighbour may have too
    hot_margin: float = 0.4  # of a spot's light beside its peak, as some spots are sharper
    hot_on_spots: float = 0.4  # per lone hot pixel; more such peaks are particles in sharp focus
    sharpest: float = 0.5  # px; spots that are narrower cannot be told from hot pixels


SPOTS = SpotParameters()


def sure_crosses(grey: Array, levels: Array, noises: Array) -> tuple[Array, int]:
    """(n, 5) crosses above the tiles' background ``levels``, and the number of pixels searched."""
    step = max(1, grey.size // SPOTS.searched_pixels)
    crosses, searched = _crosses_in_rows(grey, levels, noises, step)
    if len(crosses) > SPOTS.enough_peaks or step == 1:
        return crosses, searched
    return _crosses_in_rows(grey, levels, noises, 1)


def _crosses_in_rows(grey: Array, levels: Array, noises: Array, step: int) -> tuple[Array, int]:
    """The sure peaks' crosses of five pixels, in every so many rows."""
    rows = np.arange(1, len(grey) - 1, step)
    sure = (levels + SPOTS.sure * noises).astype(np.float32)
    searched = grey[1:-1:step]
    middle = searched[:, 1:-1]
    is_high = middle > sure[rows // TILE].repeat(TILE, axis=1)[:, 1 : grey.shape[1] - 1]
    tops_its_row = (middle > searched[:, 2:]) & (middle >= searched[:, :-2])
    found, columns = np.divmod(np.flatnonzero(is_high & tops_its_row), middle.shape[1])
    y = rows[found]
    x = columns + 1
    width = grey.shape[1]
    crosses = grey.take((y * width + x)[:, None] + [0, -1, 1, -width, width])
    crosses -= levels[y // TILE, x // TILE, None]
    tops_its_column = (crosses[:, 0] >= crosses[:, 3]) & (crosses[:, 0] > crosses[:, 4])
    return crosses[tops_its_column].astype(float), searched.size


def _is_hot(peaks: Array, brightest_neighbours: Array, noise: float) -> Array:
    dark = SPOTS.hot_neighbour * peaks + SPOTS.hot_noise * noise
    return (peaks > SPOTS.hot * noise) & (brightest_neighbours < dark)


def mend_hot_pixels(grey: Array, levels: Array, noise: float, crosses: Array) -> bool:
    """Give pixels that shine alone the mean of their neighbours, if the crosses show any."""
    is_hot = _is_hot(crosses[:, 0], crosses[:, 1:].max(axis=1), noise)
    others = crosses[~is_hot]
    if not is_hot.any():
        return False
    width = min(spot_widths(others, typical_peak(others[:, 0]), np.inf))
    if width < SPOTS.sharpest:
        return False
    light = grey - pixels_of(levels.astype(np.float32), grey.shape)
    padded = np.pad(light, 1, "reflect")
    neighbours = [padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]]
    around = sum(neighbours) / len(neighbours)
    # No spot gives its neighbours less than this, even where a hot pixel lies on it.
    least_share = SPOTS.hot_margin * np.exp(-1 / (2 * min(width, SPOTS.usual_width) ** 2))
    too_sharp = (light > SPOTS.hot * noise) & (around < least_share * light)
    hot = _is_hot(light, np.maximum.reduce(neighbours), noise)
    if np.count_nonzero(too_sharp & ~hot) <= SPOTS.hot_on_spots * np.count_nonzero(hot):
        hot |= too_sharp
    grey[hot] += (around - light)[hot]
    return True


def clutter_level(peaks: Array, noise: float, pixels: int) -> float:
    """Dust and blurred particles give ever more specks the fainter one looks, and drown the others
    in ghosts.

    Where the count follows such a power law, this is the level above which peaks are sparse.
    Elsewhere it is 0.
    """
    levels = SPOTS.clutter_step ** np.arange(3) * (SPOTS.sure * noise)
    faint, middling, bright = (np.count_nonzero(peaks > level) for level in levels)
    is_dense = faint > SPOTS.sparse * pixels
    falls_steeply = middling <= SPOTS.clutter_falls_to * faint
    falls_evenly = bright * faint >= SPOTS.clutter_straightness * middling**2
    if is_dense and falls_steeply and falls_evenly and bright >= SPOTS.clutter_peaks:
        return float(np.sort(peaks)[-int(SPOTS.sparse * pixels) - 1])
    return 0


def glare(grey: Array, levels: Array, clutter: float) -> Array:
    """The pixels of a sparse image's tiles that are thick with peaks: walls that glitter."""
    from scipy import ndimage

    is_top = tiles_of(grey == ndimage.maximum_filter(np.nan_to_num(grey), 3))
    is_high = tiles_of(grey) > levels[..., None] + clutter
    counts = (is_top & is_high).sum(axis=2)
    usual = SPOTS.sparse * TILE * TILE
    around = ndimage.uniform_filter(counts.astype(float), 3)
    thick = (counts >= SPOTS.glare_tile * usual) & (around >= SPOTS.glare_around * usual)
    return pixels_of(ndimage.binary_dilation(thick), grey.shape)


def typical_peak(peaks: Array) -> float:
    """The median by light, so that many faint specks do not count. It is 0 if there are none."""
    if not len(peaks):
        return 0
    peaks = np.sort(peaks)
    light = np.minimum(peaks, peaks[int(len(peaks) * SPOTS.brightest_held)]).cumsum()
    return float(peaks[light.searchsorted(light[-1] / 2)])


def spot_widths(crosses: Array, typical: float, saturation: float) -> tuple[float, float]:
    """The standard deviations along u and v.

    Merged spots are wider, each by its own amount, so the single ones are where the widths crowd
    most.
    """
    clear = crosses[(crosses[:, 0] > SPOTS.clear_height * typical) & (crosses > 0).all(axis=1)]
    unsaturated = clear[clear[:, 0] < SPOTS.unsaturated * saturation]
    if len(unsaturated) >= SPOTS.fewest_unsaturated:
        clear = unsaturated
    if len(clear) < 3:
        return SPOTS.usual_width, SPOTS.usual_width
    logs = np.log(np.ascontiguousarray(clear.T))
    curvatures = np.maximum(2 * logs[0] - logs[1::2] - logs[2::2], SPOTS.flattest)
    log_widths = -np.log(curvatures) / 2
    mode = np.quantile(log_widths, SPOTS.first_quantile, axis=1)
    for share in SPOTS.mode_shares:
        distances = np.square(log_widths[0] - mode[0]) + np.square(log_widths[1] - mode[1])
        count = max(3, int(share * len(distances)))
        mode = log_widths.take(distances.argpartition(count - 1)[:count], axis=1).mean(axis=1)
    across, down = np.exp(mode).clip(NARROWEST_SPOT, WIDEST_SPOT).tolist()
    return across, down

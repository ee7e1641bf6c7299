"""Particles that are far wider than a spot, such as bubbles and beads.

Each is found as a disc, and drawn again as a small spot whose peak is its diameter. The rest of the
reconstruction then needs no other model.
"""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from .background import with_border


@dataclass(frozen=True)
class BlobParameters:
    """Lengths are in pixels, and contrasts in units of the noise."""

    diameters: tuple[float, float] = (8, 120)  # a narrower one is a spot, and a wider one a glow
    stride: int = 3  # of the first look, which clears most images; the least disc spans two
    brightest: int = 5  # samples, of which the least is the contrast; hot pixels are higher
    least_contrast: float = 8
    least_solid: float = 0.15  # of the high samples, whose three neighbours must be high too
    block: int = 96  # whose median is the background, as a few discs do not cover half of it
    edge: float = 5  # above the background, where a blob begins
    least_edge: float = 0.15  # of the contrast, for images without noise
    most_specks: float = 3  # smaller features per disc; more are the particles themselves
    round_fill: float = 1.2  # a single disc's area over that of the circle half a pixel inside it
    least_round: float = 0.15  # of the blobs; reflections have other shapes
    new_area: float = 0.12  # of a further disc in a blob, which must lie outside the others
    most_discs: int = 12  # in one blob
    on_rim: float = 1.5  # how near to its circle a disc's own outline lies
    fewest_on_rim: int = 12  # points, to fit a circle
    diameters_per_width: float = 16  # of the spot that is drawn; a large disc is placed less well
    widths: tuple[float, float] = (0.8, 2)
    drawn_widths: float = 4  # beyond which such a spot is nothing
    too_merged: float = 0.35  # the share of the discs in merged blobs, beyond which many are lost


BLOB = BlobParameters()
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, eq=False)
class Blobs:
    """One image's discs."""

    centres: Array  # (n, 2)
    diameters: Array
    merged: float  # the share of them that touch another

    @property
    def width(self) -> float:
        """The width of the spots that stand for the blobs."""
        return float(np.clip(np.median(self.diameters) / BLOB.diameters_per_width, *BLOB.widths))

    def as_spots(self, shape: tuple[int, ...]) -> Array:
        """A float32 image."""
        image = np.zeros(shape, np.float32)
        width = self.width
        reach = BLOB.drawn_widths * width
        for (u, v), diameter in zip(self.centres, self.diameters):
            columns = np.arange(max(0, int(u - reach)), min(shape[1], int(u + reach) + 1))
            rows = np.arange(max(0, int(v - reach)), min(shape[0], int(v + reach) + 1))[:, None]
            image[rows, columns] += diameter * np.exp(
                -((columns - u) ** 2 + (rows - v) ** 2) / (2 * width**2)
            )
        return image


def find_blobs(grey: Array) -> Blobs | None:
    """The discs, bright or dark, if they are what the image shows. Masked pixels are NaN."""
    if min(grey.shape) < 2 * BLOB.diameters[0] or not _may_hold_blobs(grey):
        return None
    from scipy import ndimage

    light = np.nan_to_num(grey - _background(grey))
    smooth = ndimage.uniform_filter(light, 3)
    if -smooth.min() > smooth.max():
        light = -light
        smooth = -smooth
    noise = MAD_TO_SIGMA * float(np.median(np.abs(np.diff(light[:: BLOB.stride])))) / np.sqrt(2)
    edge = max(BLOB.edge * noise, BLOB.least_edge * float(smooth.max()))
    labels, count = ndimage.label(smooth > edge)
    blobs = [
        discs_in(light, labels, label, box)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
        if _is_wide(box)
    ]
    blobs = [discs for discs in blobs if len(discs)]
    single = sum(len(discs) == 1 for discs in blobs)
    _, features = ndimage.label(smooth > BLOB.edge * noise) if noise else (None, count)
    if (
        not single
        or single < BLOB.least_round * len(blobs)
        or features > (1 + BLOB.most_specks) * len(blobs)
    ):
        return None
    discs = np.vstack(blobs)
    return Blobs(discs[:, :2], 2 * discs[:, 2], 1 - single / len(discs))


def _may_hold_blobs(grey: Array) -> bool:
    """Whether the strongest features are wider than the stride. This is quick."""
    samples = grey[:: BLOB.stride, :: BLOB.stride]
    few = samples[:: BLOB.stride, :: BLOB.stride]
    few = few[~np.isnan(few)]
    if len(few) < BLOB.brightest:
        return False
    offsets = np.fmax(np.abs(samples - np.median(few)), 0)
    contrast = np.partition(offsets, -BLOB.brightest, axis=None)[-BLOB.brightest]
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(few))) / np.sqrt(2)
    high = offsets > contrast / 2
    solid = high[1:, 1:] & high[1:, :-1] & high[:-1, 1:] & high[:-1, :-1]
    return bool(
        contrast > BLOB.least_contrast * noise and solid.sum() > BLOB.least_solid * high.sum()
    )


def _background(grey: Array) -> Array:
    """The background at each pixel, between the medians of blocks."""
    from scipy import ndimage

    filled = np.where(np.isnan(grey), np.nanmedian(grey[:: BLOB.stride]), grey)
    rows, columns = (max(1, side // BLOB.block) for side in grey.shape)
    medians = np.array(
        [
            [np.median(block) for block in np.array_split(band, columns, axis=1)]
            for band in np.array_split(filled, rows)
        ]
    )
    medians = ndimage.median_filter(with_border(medians), 3)[1:-1, 1:-1]
    bordered = with_border(medians)
    nodes = [
        (np.arange(side) + 1 / 2) * count / side + 1 / 2
        for side, count in zip(grey.shape, medians.shape)
    ]
    return ndimage.map_coordinates(bordered, np.meshgrid(*nodes, indexing="ij"), order=1)


def _is_wide(box: tuple[slice, ...]) -> bool:
    return min(side.stop - side.start for side in box) >= BLOB.diameters[0]


def discs_in(light: Array, labels: Array, label: int, box: tuple[slice, ...]) -> Array:
    """(n, 3): the u, v and radius of those that make up one blob."""
    from scipy import ndimage

    blob_light = np.pad(np.where(labels[box] == label, light[box], 0), 1)
    plateau = np.median(blob_light[blob_light > blob_light.max() / 4])
    filled = ndimage.binary_fill_holes(blob_light > plateau / 2)  # a bubble has a bright middle
    depths = ndimage.distance_transform_edt(filled)
    if not BLOB.diameters[0] <= 2 * depths.max() <= BLOB.diameters[1]:
        return np.empty((0, 3))
    inner = ndimage.binary_erosion(filled)
    cover = np.where(inner, 1, (blob_light / plateau).clip(0, 1) * ndimage.binary_dilation(filled))
    v, u = ndimage.center_of_mass(cover)
    radius = np.sqrt(cover.sum() / np.pi)
    rim = np.argwhere(filled & ~inner)[:, ::-1]
    if np.ptp(np.hypot(*(rim - (u, v)).T)) < BLOB.on_rim + (BLOB.round_fill - 1) * radius / 2:
        discs = np.array([[u, v, radius]])
    else:
        discs = _split(depths, rim)
    return discs + np.array([box[1].start - 1, box[0].start - 1, 0])


def _split(depths: Array, rim: Array) -> Array:
    """The largest circles inside a blob, while each covers enough that is new.

    ``depths`` are the pixels' distances from outside, and ``rim`` has the (n, 2) outermost.
    """
    from scipy import ndimage

    rows, columns = np.indices(depths.shape)
    is_ridge = (depths >= ndimage.maximum_filter(depths, 3) - 1 / 2) & (
        2 * depths >= BLOB.diameters[0]
    )
    ridge = np.flatnonzero(is_ridge)
    covered = np.zeros(depths.shape, bool)
    discs: list[Array] = []
    while len(ridge) and len(discs) < BLOB.most_discs:
        # The circle that reaches farthest beyond those that are known.
        outside = ndimage.distance_transform_edt(~covered) - ndimage.distance_transform_edt(covered)
        reach = depths.flat[ridge] + (np.minimum(outside.flat[ridge], 0) if discs else 0)
        best = ridge[reach.argmax()]
        disc = _fit_circle(rim, np.array([columns.flat[best], rows.flat[best], depths.flat[best]]))
        inside = np.hypot(columns - disc[0], rows - disc[1]) <= disc[2]
        if (inside & ~covered).sum() < BLOB.new_area * inside.sum():
            break
        discs.append(disc)
        covered |= inside
        ridge = ridge[ridge != best]
    return np.array(discs).reshape(-1, 3)


def _fit_circle(rim: Array, disc: Array) -> Array:
    """The u, v and radius that fit the part of an outline near a guess."""
    for _ in range(3):
        near = rim[np.abs(np.hypot(*(rim - disc[:2]).T) + 1 / 2 - disc[2]) < BLOB.on_rim / 2]
        if len(near) < BLOB.fewest_on_rim:
            break
        terms = np.column_stack([2 * near, np.ones(len(near))])
        u, v, rest = np.linalg.lstsq(terms, np.square(near).sum(axis=1), rcond=None)[0]
        disc = np.array([u, v, np.sqrt(rest + u * u + v * v) + 1 / 2])
    return disc

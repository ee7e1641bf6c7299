"""Finds a photograph's dots, bright or dark and of any size, and measures their centres."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..checks import Array


@dataclass(frozen=True)
class DotParameters:
    """Blobs are peaks of the Hessian's determinant, over place and scale (Lindeberg, 1998)."""

    finest: float = 1.2  # px of blur, which suits a dot 3.4 px wide
    octaves: int = 5  # up to dots of over 100 px
    levels: int = 3  # of blur in an octave
    most_blobs: int = 20_000  # of each polarity; the strongest are kept
    faintest: float = 1e-3  # of the strongest blob
    longest: float = 6  # the ratio of a blob's curvatures; beyond it, it is a line
    window: float = 1.9  # a dot's radii, within which it is measured; room for an ellipse
    ramp: tuple[float, float] = (0.2, 0.8)  # of its contrast, over which a pixel's weight rises


DOTS = DotParameters()
TINY_SLOPE = 1e-30  # for a peak that is flat


class BlobList(NamedTuple):
    """Possible dots of one polarity, the strongest first."""

    polarity: int  # 1 if they are bright, and -1 if dark
    places: Array  # (n, 2) columns and rows
    radii: Array
    strengths: Array


class Dots(NamedTuple):
    """Measured dots. One that the image's edge cuts is NaN."""

    centres: Array  # (n, 2)
    moments: Array  # (n, 2, 2) about the centre
    contrasts: Array


def find_blobs(image: Array) -> list[BlobList]:
    """The bright blobs, and the dark ones."""
    blurs = DOTS.finest * 2 ** (np.arange(-1, DOTS.levels + 1) / DOTS.levels)
    found = [np.empty((0, 4))]
    reduced = image.astype(np.float32)
    for octave in range(DOTS.octaves):
        if min(reduced.shape) < 2 * blurs[-1]:
            break
        responses = np.array([_response(reduced, blur) for blur in blurs])
        sizes = np.abs(responses)
        is_peak = (sizes == ndimage.maximum_filter(sizes, 3)) & (sizes > 0)
        is_peak[-1] = False
        is_peak[0] &= not octave  # the octave before has those
        levels, rows, columns = np.nonzero(is_peak)
        places = (_summits(sizes, levels, rows, columns) + 1 / 2) * 2**octave - 1 / 2
        radii = np.sqrt(2) * blurs[levels] * 2**octave
        found.append(np.column_stack([places, radii, responses[is_peak]]))
        height, width = (side // 2 for side in reduced.shape)
        reduced = reduced[: 2 * height, : 2 * width].reshape(height, 2, width, 2).mean(axis=(1, 3))
    return [_distinct(np.vstack(found), polarity) for polarity in (1, -1)]


def _response(image: Array, blur: float) -> Array:
    """In proportion to a blob's contrast, with its sign, and greatest at the blob's own scale."""
    smooth = np.pad(ndimage.gaussian_filter(image, blur), 1, "edge")
    middle = smooth[1:-1, 1:-1]
    across = smooth[1:-1, 2:] + smooth[1:-1, :-2] - 2 * middle
    down = smooth[2:, 1:-1] + smooth[:-2, 1:-1] - 2 * middle
    mixed = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
    determinant = across * down - mixed * mixed
    is_round = determinant * (DOTS.longest + 1) ** 2 > DOTS.longest * (across + down) ** 2
    return np.sqrt(determinant * is_round) * np.sign(across + down) * np.float32(-(blur**2))


def _summits(sizes: Array, levels: Array, rows: Array, columns: Array) -> Array:
    """(n, 2): the peaks' columns and rows, by a parabola along each."""
    padded = np.pad(sizes, ((0, 0), (1, 1), (1, 1)), "reflect")
    places = np.column_stack([columns, rows]).astype(float)
    for axis, (right, down) in enumerate([(1, 0), (0, 1)]):
        before, here, after = (
            padded[levels, rows + 1 + step * down, columns + 1 + step * right]
            for step in (-1, 0, 1)
        )
        places[:, axis] += (after - before) / (4 * here - 2 * (before + after)).clip(TINY_SLOPE)
    return places


def _distinct(found: Array, polarity: int) -> BlobList:
    """The blobs of one polarity, but for those that lie within a stronger one."""
    strengths = found[:, 3] * polarity
    order = np.argsort(-strengths)[: DOTS.most_blobs]
    order = order[strengths[order] > DOTS.faintest * strengths.max(initial=0)]
    places, radii = found[order, :2], found[order, 2]
    is_kept = np.ones(len(order), bool)
    for blob, inside in enumerate(KDTree(places).query_ball_point(places, radii * np.sqrt(2))):
        if is_kept[blob]:
            is_kept[[other for other in inside if other > blob]] = False
    return BlobList(polarity, places[is_kept], radii[is_kept], strengths[order][is_kept])


def measure(image: Array, blobs: BlobList, chosen: Array) -> Dots:
    """The centroids of some blobs, over a sloping background."""
    dots = Dots(*(np.full((len(chosen), *shape), np.nan) for shape in ((2,), (2, 2), ())))
    for row, blob in enumerate(chosen):
        found = _centroid(image, blobs.polarity, blobs.places[blob], blobs.radii[blob])
        if found:
            dots.centres[row], dots.moments[row], dots.contrasts[row] = found
    return dots


def _centroid(
    image: Array, polarity: int, place: Array, radius: float
) -> tuple[Array, Array, float] | None:
    """One dot's centre, moments and contrast, or None if it has no outline in its window."""
    reach = int(DOTS.window * radius) + 3
    low = np.maximum(np.rint(place).astype(int) - reach, 0)
    high = np.minimum(np.rint(place).astype(int) + reach + 1, image.shape[::-1])
    light = polarity * image[low[1] : high[1], low[0] : high[0]].astype(float)
    offsets = np.stack(np.meshgrid(*map(np.arange, low, high)), axis=-1) - place
    distances = np.linalg.norm(offsets, axis=-1)

    # The background is a plane through the darker part of a ring, since neighbours may reach in.
    terms = np.dstack([np.ones(light.shape), offsets])
    ring = (reach - 2 - radius / 4 < distances) & (distances <= reach)
    core = distances <= max(radius / 2, 1)
    if not ring.any():
        return None
    ring &= light <= (np.median(light[ring]) + np.median(light[core])) / 2
    light -= terms @ np.linalg.lstsq(terms[ring], light[ring], rcond=None)[0]
    contrast = float(np.median(light[core]))
    if not contrast > 0:
        return None

    # Only what joins the dot counts, and a highlight in it weighs no more than the rest.
    parts, _ = ndimage.label(ndimage.uniform_filter(light, 3) > contrast / 3)
    own = parts == np.bincount(parts[core]).argmax()
    if own[[0, -1]].any() or own[:, [0, -1]].any():
        return None
    own = ndimage.binary_dilation(own, iterations=1 + int(radius / 8))
    weights = np.interp(light[own] / contrast, DOTS.ramp, (0, 1))
    if not weights.any():
        return None
    centre = np.average(offsets[own], axis=0, weights=weights)
    return place + centre, np.cov(offsets[own].T, aweights=weights, ddof=0), contrast

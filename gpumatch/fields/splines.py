"""One instant's flow as cubic B-splines, after FlowFit (Gesemann et al., 2016).

The splines fit the particles' velocities, less an affine flow. Their grid is periodic beyond a
margin, so both the ban on divergence and the penalty on roughness are simple in Fourier space.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from ..checks import Array
from ..errors import GpumatchError


@dataclass(frozen=True)
class SplineParameters:
    """A *pitch* is the side of the cube that holds one particle, where they usually lie."""

    cell: float = 0.6  # pitches, which is about 0.2 particles a cell
    margin: int = 5  # cells on each side, over which the flow can come round to the other
    most_cells: int = 2**23  # about 1.5 GB
    neighbours: int = 8  # whose distance tells the pitch
    # Penalties: the power of the wave number, and the wave number in radians a pitch at which
    # roughness weighs as much as the particles do. Particles that are held out choose one.
    penalties: tuple[tuple[int, float], ...] = (
        *((4, 8), (4, 4), (4, 2), (4, 1)),
        *((8, 7), (8, 5), (8, 3.5), (8, 2.2)),
    )
    trial: int = 3000  # particles in the middle, on which those are tried
    held_out: int = 6  # one in so many of them
    tolerance: float = 3e-4  # of the conjugate gradients' residual
    most_steps: int = 120
    far: float = 2.5  # pitches from any particle, beyond which the flow is not known
    chunk: int = 2**15  # points that are evaluated at once


SPLINES = SplineParameters()


class SplineFlow:
    """The flow through (n, 3) points with their velocities."""

    def __init__(self, points: Array, velocities: Array) -> None:
        self._tree = KDTree(points)
        reach = np.median(self._tree.query(points, [SPLINES.neighbours + 1])[0])
        self.pitch = float(reach * np.cbrt(4 / 3 * np.pi / SPLINES.neighbours))
        if not self.pitch > 0:
            raise GpumatchError("most particles of the frame lie on top of one another")
        self._middle = np.median(points, axis=0)
        offsets = (points - self._middle) / self.pitch
        self._splines = _Splines(offsets)

        # The least squares are damped, for particles that lie in a sheet.
        terms = np.column_stack([np.ones(len(points)), offsets])
        affine = np.linalg.solve(terms.T @ terms + np.diag([0, 1, 1, 1]), terms.T @ velocities)
        self._gradient = affine[1:] - np.trace(affine[1:]) / 3 * np.eye(3)
        self._mean = (velocities - offsets @ self._gradient).mean(axis=0)
        rests = velocities - offsets @ self._gradient - self._mean
        self._coefficients = self._splines.fit(rests, *_best_penalty(offsets, rests))

    def __call__(self, points: Array) -> Array:
        """(n, 3) velocities. They are NaN far from the particles."""
        return self._evaluate(points, self._tree.query(points)[0], None)

    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        """The distances to the nearest particle, the velocities, and their (n, 3, 3) gradients.

        A gradient's entry (i, j) is the derivative of u_j along x_i.
        """
        distances = self._tree.query(points)[0]
        slopes = [self._evaluate(points, distances, axis) for axis in range(3)]
        return distances, self._evaluate(points, distances, None), np.stack(slopes, axis=1)

    def _evaluate(self, points: Array, distances: Array, along: int | None) -> Array:
        """(n, 3) velocities, or their derivatives along an axis."""
        near = np.flatnonzero(distances <= SPLINES.far * self.pitch)
        values = np.full(points.shape, np.nan)
        for rows in np.array_split(near, len(near) // SPLINES.chunk + 1):
            offsets = (points[rows] - self._middle) / self.pitch
            of_splines = self._splines.matrix(offsets, along) @ self._coefficients
            if along is None:
                values[rows] = of_splines + self._mean + offsets @ self._gradient
            else:
                values[rows] = (of_splines + self._gradient[along]) / self.pitch
        return values


def _best_penalty(offsets: Array, velocities: Array) -> tuple[int, float]:
    """The one that best predicts held-out particles."""
    rows = np.abs(offsets).max(axis=1).argsort()[: SPLINES.trial]
    held, used = rows[:: SPLINES.held_out], np.delete(rows, slice(None, None, SPLINES.held_out))
    splines = _Splines(offsets[used])
    at_held = splines.matrix(offsets[held])

    def error(penalty: tuple[int, float]) -> float:
        misses = at_held @ splines.fit(velocities[used], *penalty) - velocities[held]
        return float(np.linalg.norm(misses, axis=1).mean())

    return min(SPLINES.penalties, key=error)


class _Splines:
    """A periodic grid around some points, which are given in pitches."""

    def __init__(self, points: Array) -> None:
        sides = np.ptp(points, axis=0) / SPLINES.cell + 2 * SPLINES.margin
        if sides.prod() > SPLINES.most_cells:
            raise GpumatchError(
                f"the particles span {sides.prod():.3g} cells of splines, and the limit is "
                f"{SPLINES.most_cells:,}: give a smaller volume"
            )
        self._shape = tuple(fft.next_fast_len(int(side) + 1, real=True) for side in sides)
        self._at_points = self.matrix(points)

    def matrix(self, points: Array, along: int | None = None) -> Any:
        """Sparse: from the coefficients to the values at some points, or to their derivatives."""
        weights, cells = np.ones((len(points), 1)), np.zeros((len(points), 1), np.int32)
        for axis, count in enumerate(self._shape):
            whole, t = np.divmod(points[:, axis, None] / SPLINES.cell, 1)
            s = 1 - t
            if axis == along:
                own = (
                    np.hstack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t]) / 2 / SPLINES.cell
                )
            else:
                own = np.hstack([s**3, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t**3]) / 6
            knots = ((whole + np.arange(-1, 3)) % count).astype(np.int32)
            shape = len(points), 4 ** (axis + 1)
            weights = (weights[:, :, None] * own[:, None]).reshape(shape)
            cells = (cells[:, :, None] * count + knots[:, None]).reshape(shape)
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        entries = weights.astype(np.float32).ravel(), cells.ravel(), starts
        return sparse.csr_array(entries, (len(points), np.prod(self._shape)))

    def fit(self, velocities: Array, power: int, cutoff: float) -> Array:
        """(cells, 3) coefficients, by conjugate gradients on a scaled spectrum."""
        *first, last = self._shape
        turns = [*map(fft.fftfreq, first), fft.rfftfreq(last)]
        angles = 2 * np.pi * np.array(np.meshgrid(*turns, indexing="ij"), np.float32)
        # A spline's spectrum falls as sinc to the fourth. The highest waves have no direction.
        gains = np.sinc(angles / np.float32(2 * np.pi)).prod(axis=0) ** 4
        numbers = np.linalg.norm(angles, axis=0)
        roughness = (numbers / np.float32(SPLINES.cell * cutoff)) ** power
        scales = (np.abs(angles) < 0.999 * np.pi).all(axis=0) / np.sqrt(gains**2 + roughness)
        directions = angles / numbers.clip(1e-6)
        weights = (roughness * scales**2)[..., None]
        directions, scales = np.moveaxis(directions, 0, -1).copy(), scales[..., None]

        def solenoidal(spectrum: Array) -> Array:
            along = np.einsum("...a,...a->...", directions, spectrum)
            return scales * (spectrum - directions * along[..., None])

        def coefficients_of(spectrum: Array) -> Array:
            return fft.irfftn(solenoidal(spectrum), self._shape, (0, 1, 2)).reshape(-1, 3)

        def spectrum_of(at_points: Array) -> Array:
            spread = (self._at_points.T @ at_points).reshape(*self._shape, 3)
            return solenoidal(fft.rfftn(spread, axes=(0, 1, 2))) / np.float32(SPLINES.cell**3)

        # A real transform leaves out half of the spectrum, so the other half counts twice.
        twice = np.where(turns[2] > 0, np.sqrt(2), 1).astype(np.float32)[:, None]

        def unpacked(vector: Array) -> Array:
            return vector.view(np.complex64).reshape(directions.shape) / twice

        def packed(spectrum: Array) -> Array:
            return (spectrum * twice).astype(np.complex64, copy=False).ravel().view(np.float32)

        def normal(vector: Array) -> Array:
            spectrum = unpacked(vector)
            seen = self._at_points @ coefficients_of(spectrum)
            return packed(spectrum_of(seen) + weights * spectrum)

        size = float(np.abs(velocities).max()) or 1
        right = packed(spectrum_of((velocities / size).astype(np.float32)))
        operator = LinearOperator((len(right),) * 2, normal, dtype=np.float32)
        least = SPLINES.tolerance * float(np.linalg.norm(right))
        solution, _ = cg(operator, right, atol=least, maxiter=SPLINES.most_steps)
        return coefficients_of(unpacked(solution)).astype(float) * size

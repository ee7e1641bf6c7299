"""A kinematic simulation of turbulence: unsteady Fourier modes, periodic in the unit cube."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, unit
from .ideal import HALF_SIDE


@dataclass(frozen=True)
class TurbulenceParameters:
    """A spectrum like Kolmogorov's."""

    modes: int = 48
    wave_numbers: tuple[float, float] = (1, 12)  # waves across the cube
    fall: float = 1 / 3  # the power of the wave number by which amplitudes fall
    unsteadiness: float = 0.5  # a mode's frequency, over that at which its own eddies turn
    longest_turn: float = 0.7  # radians of the shortest wave, in one step of the integration


TURBULENCE = TurbulenceParameters()


class Flow:
    """Carries particles through the unit cube. Velocities are in sides a frame."""

    substeps: int  # of the integration, in a frame

    def velocities(self, points: Array, time: float) -> Array:
        """The (n, 3) velocities at (n, 3) points."""
        raise NotImplementedError

    def accelerations(self, points: Array, time: float) -> Array:
        """The (n, 3) accelerations of the particles at those points."""
        raise NotImplementedError

    def advance(self, points: Array, time: float) -> Array:
        """The points a frame later, by the classical Runge-Kutta method."""
        step = 1 / self.substeps
        for now in time + step * np.arange(self.substeps):
            first = self.velocities(points, now)
            second = self.velocities(points + step / 2 * first, now + step / 2)
            third = self.velocities(points + step / 2 * second, now + step / 2)
            fourth = self.velocities(points + step * third, now + step)
            points = points + step / 6 * (first + 2 * second + 2 * third + fourth)
        return points

    def carry(self, start: Array, frames: int) -> tuple[Array, Array]:
        """(frames, n, 3) points, and the (frames, n) ids of their tracks.

        A particle that leaves by one face comes back by the opposite one, as a new track.
        """
        points = [start]
        ids = [np.arange(len(start))]
        for time in range(frames - 1):
            moved = self.advance(points[-1], time)
            has_left = (np.abs(moved) > HALF_SIDE).any(axis=1)
            points.append((moved + HALF_SIDE) % (2 * HALF_SIDE) - HALF_SIDE)
            ids.append(np.where(has_left, ids[-1].max(initial=0) + has_left.cumsum(), ids[-1]))
        return np.array(points), np.array(ids)


class Turbulence(Flow):
    """A flow with an RMS ``speed`` about a uniform ``drift``, both in sides a frame."""

    def __init__(self, speed: float, drift: Array, random: np.random.Generator) -> None:
        sizes = np.geomspace(*TURBULENCE.wave_numbers, TURBULENCE.modes)
        whole = np.rint(sizes[:, None] * unit(random.normal(size=(len(sizes), 3))))
        self._waves = 2 * np.pi * whole
        lengths = lengths_of(self._waves)
        weights = lengths**-TURBULENCE.fall
        across = unit(np.cross(self._waves, random.normal(size=(len(sizes), 3))))
        self._amplitudes = across * (speed * weights * np.sqrt(2 / (weights @ weights)))[:, None]
        eddies = speed * lengths * weights / weights.max()
        self._frequencies = TURBULENCE.unsteadiness * eddies - self._waves @ drift
        self._phases = random.uniform(0, 2 * np.pi, len(sizes))
        self._drift = drift
        self.substeps = int(speed * lengths.max() / TURBULENCE.longest_turn) + 1

    def _angles(self, points: Array, time: float) -> Array:
        """(n, modes). Single precision is quick, and right to a thousandth of a pixel."""
        return (points @ self._waves.T + (self._frequencies * time + self._phases)).astype("f4")

    def velocities(self, points: Array, time: float) -> Array:
        return np.cos(self._angles(points, time)) @ self._amplitudes + self._drift

    def accelerations(self, points: Array, time: float) -> Array:
        rates = self.velocities(points, time) @ self._waves.T + self._frequencies
        return -(np.sin(self._angles(points, time)) * rates) @ self._amplitudes

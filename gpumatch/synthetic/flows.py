"""Flows that have fast beside slow, as a facility's do. Each is made from turbulence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .ideal import HALF_SIDE
from .turbulence import Flow, Turbulence


@dataclass(frozen=True)
class FlowParameters:
    """Lengths are in sides of the cube, and speeds in multiples of the turbulence's RMS."""

    stream: float = 5  # in the jet's core, and far from the wall
    ambient: float = 0.07  # of the eddies in the water that is nearly still
    jet_radius: float = 0.14
    layer: float = 1 / 12  # the height over the wall at which the stream has 76% of its speed
    vortex_radius: float = 0.08
    vortex_speed: float = 7.5  # that the core's rotation would have at its radius
    period: float = 16  # frames of a swing
    rest: float = 5  # frames before a start
    ramp: float = 8  # frames that it takes
    gap: tuple[float, float] = (0.25, 0.5)  # the radii of a Taylor-Couette cell
    body_radius: float = 0.12  # of a cylinder in a stream
    substeps: int = 4  # of the integration, for a core that turns by 30 degrees in a frame
    instant: float = 0.01  # frames, over which accelerations are differenced


FLOWS = FlowParameters()
ALONG = np.array([1.0, 0, 0])

# A flow's (n, 3) velocities, from the points, the time, the eddies there, and their RMS speed.
Shape = Callable[[Array, float, Array, float], Array]


def _jet(points: Array, time: float, eddies: Array, speed: float) -> Array:
    core = np.exp(-np.square(points[:, 1:] / FLOWS.jet_radius).sum(axis=1, keepdims=True))
    return core * (eddies + FLOWS.stream * speed * ALONG) + FLOWS.ambient * eddies


def _wall(points: Array, time: float, eddies: Array, speed: float) -> Array:
    profile = np.tanh((points[:, 1:2] + HALF_SIDE) / FLOWS.layer)
    return profile * FLOWS.stream * speed * ALONG + profile**2 * (1 - profile**8) * eddies


def _vortex(points: Array, time: float, eddies: Array, speed: float) -> Array:
    """Lamb and Oseen's, about the z axis."""
    squares = np.square(points[:, :2] / FLOWS.vortex_radius).sum(axis=1, keepdims=True) + 1e-12
    rates = -np.expm1(-squares) / squares * FLOWS.vortex_speed * speed / FLOWS.vortex_radius
    return rates * np.cross([0, 0, 1], points) + FLOWS.ambient * eddies


def _swing(points: Array, time: float, eddies: Array, speed: float) -> Array:
    return np.sin(2 * np.pi * time / FLOWS.period) * (eddies + speed * ALONG)


def _start(points: Array, time: float, eddies: Array, speed: float) -> Array:
    return np.clip((time - FLOWS.rest) / FLOWS.ramp, 0, 1) * eddies


def _couette(points: Array, time: float, eddies: Array, speed: float) -> Array:
    """The inner cylinder turns at twice the speed, and the outer stands still."""
    inner, outer = FLOWS.gap
    squares = np.square(points[:, :2]).sum(axis=1, keepdims=True)
    rates = 2 * speed / inner * (outer**2 / squares - 1) / (outer**2 / inner**2 - 1)
    return rates * np.cross([0, 0, 1], points) + FLOWS.ambient * eddies * [0, 0, 1]


def _body(points: Array, time: float, eddies: Array, speed: float) -> Array:
    """The potential flow round a cylinder."""
    flat = speed * (1 - np.square(FLOWS.body_radius / (points[:, 0] - 1j * points[:, 1])))
    return np.column_stack([flat.real, flat.imag, FLOWS.ambient * eddies[:, 2]])


# The radii about the z axis between which a flow's particles lie. The inner cylinder is opaque.
RADII = {"couette": FLOWS.gap, "body": (FLOWS.body_radius, np.inf)}


def in_the_fluid(points: Array, name: str, random: np.random.Generator) -> Array:
    """The (n, 3) points, with those that lie in a flow's walls placed anew."""
    inner, outer = RADII.get(name, (0, np.inf))
    points = points.copy()
    while True:
        radii = np.hypot(*points[:, :2].T)
        in_walls = np.flatnonzero((radii < inner) | (radii > outer))
        if not len(in_walls):
            return points
        points[in_walls] = random.uniform(-HALF_SIDE, HALF_SIDE, (len(in_walls), 3))


SHAPES: dict[str, Shape] = {
    "jet": _jet,
    "wall": _wall,
    "vortex": _vortex,
    "swing": _swing,
    "start": _start,
    "couette": _couette,
    "body": _body,
}


class ShapedFlow(Flow):
    """One of ``SHAPES``, with a uniform ``drift`` on top."""

    def __init__(
        self, shape: Shape, speed: float, drift: Array, random: np.random.Generator
    ) -> None:
        self._eddies = Turbulence(speed, np.zeros(3), random)
        self._shape = shape
        self._speed = speed
        self._drift = drift
        self.substeps = max(self._eddies.substeps, FLOWS.substeps)

    def velocities(self, points: Array, time: float) -> Array:
        eddies = self._eddies.velocities(points, time)
        return self._shape(points, time, eddies, self._speed) + self._drift

    def accelerations(self, points: Array, time: float) -> Array:
        way = FLOWS.instant * self.velocities(points, time)
        after = self.velocities(points + way, time + FLOWS.instant)
        before = self.velocities(points - way, time - FLOWS.instant)
        return (after - before) / (2 * FLOWS.instant)


def named_flow(name: str, speed: float, drift: Array, random: np.random.Generator) -> Flow:
    """The flow of this name, whose turbulence has an RMS ``speed`` in sides a frame."""
    if name == "turbulence":
        return Turbulence(speed, drift, random)
    if name not in SHAPES:
        raise ValueError(f"flow must be one of {('turbulence', *SHAPES)}, not {name!r}")
    return ShapedFlow(SHAPES[name], speed, drift, random)

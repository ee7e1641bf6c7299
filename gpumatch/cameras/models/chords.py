"""Models whose lines of sight are slightly curved. A ray is then a chord of one."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..model import CameraModel, Lines, unit_columns


@dataclass(frozen=True)
class ChordParameters:
    """How far before the scene a ray starts. The model does not say where the camera is."""

    chords_back: float = 3  # chord lengths, so that it starts outside the volume
    pixels_back: float = 500  # sides of a pixel in the scene, for a volume that is a thin sheet


CHORDS = ChordParameters()


class Chords(CameraModel):
    """Rays through two points each.

    They point the way in which they spread, away from the camera.
    """

    facing = False
    setback = 0.0  # from a ray's origin to its first point; negative if the second is the nearer

    def ends(self, pixels: Array) -> tuple[Array, Array]:
        """Two (3, n) points on the line of sight of each of (2, n) pixels."""
        raise NotImplementedError

    def orient(self) -> None:
        """Set ``setback``. A pixel covers more area at the end that is farther from the camera."""
        corner_of_a_pixel = self.middle()[:, None] + np.array([[0, 1, 0], [0, 0, 1]])
        with np.errstate(all="ignore"):
            first, second = self.ends(corner_of_a_pixel)
            chord = second[:, 0] - first[:, 0]
            near = _volume_spanned(first, chord)
            far = _volume_spanned(second, chord)
        if not (near > 0 and far > 0):
            raise ValueError("the calibration gives no ray through the middle of the image")
        length = float(np.linalg.norm(chord))
        pixel_side = np.sqrt(near / length)
        distance = max(CHORDS.chords_back * length, CHORDS.pixels_back * pixel_side)
        self.setback = float(np.copysign(distance, far - near))

    def lines(self, u: Array, v: Array) -> Lines:
        first, second = self.ends(np.array([u, v]))
        return self.lines_through(first, unit_columns(second - first))

    def lines_through(self, points: Array, along: Array) -> Lines:
        """The rays through (3, n) points, given unit vectors from their first ends to
        their second.
        """
        return points - self.setback * along, along * np.sign(self.setback)


def _volume_spanned(corner: Array, chord: Array) -> float:
    """The volume between a chord and the two edges from the first of (3, 3) points."""
    edges = corner[:, 1:] - corner[:, :1]
    return abs(float(np.cross(*edges.T) @ chord))

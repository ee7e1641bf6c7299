"""A photograph, and the dots that were labelled in it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..io.images.formats import Page, read_image


@dataclass(frozen=True, eq=False)
class Photograph:
    """It is read whenever it is needed, so that memory holds one at a time."""

    name: str
    source: Path | Array

    def read(self) -> Array:
        image = read_image(Page(self.source)) if isinstance(self.source, Path) else self.source
        if image.ndim != 2 or not image.size or not np.isfinite(image).all():
            raise GpumatchError(f"{self.name} is no image of finite grey levels, (rows, columns)")
        return image.astype(np.float32)


@dataclass(eq=False)
class LabelledView:
    """The labelled dots of one photograph."""

    photograph: Photograph
    size: tuple[int, int]  # columns and rows
    points: Array  # (n, 3), as they are labelled
    pixels: Array  # (n, 2)
    dot_radius: float = 0  # on a plate; 0 where the dots' planes are not known
    moves: Array | float = 0  # from the labels to where the plate really stood

    @property
    def places(self) -> Array:
        return self.points + self.moves


def all_dots(views: list[LabelledView]) -> tuple[Array, Array]:
    """The places and the pixels of several views."""
    return np.vstack([each.places for each in views]), np.vstack([each.pixels for each in views])

"""What a particle's neighbours tell of its step, before it has a track of its own."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .neighbours import Neighbours
from .prediction import Predictor
from .scatter import Scatter


@dataclass(frozen=True)
class FlowParameters:
    """Of the estimate from the neighbours."""

    neighbours: int = 7  # whose median step is taken, so that three of them may be wrong
    sample: int = 400  # tracks, each of which is estimated from the others to learn the error
    fewest: int = 24  # tracks, below which they lie too far apart to tell anything
    helpful: float = 0.8  # the error over the steps' own scatter, above which the mean does as well


FLOW = FlowParameters()


class Flow:
    """From tracks at (n, 3) points that have just made (n, 3) steps."""

    def __init__(self, points: Array, steps: Array, predictor: Predictor) -> None:
        self._steps = steps
        self._mean_step = predictor.mean_step
        self._all_steps = self.errors = predictor.steps
        self._tracks: Neighbours | None = None
        if len(points) < FLOW.fewest:
            return
        tracks = Neighbours(points)
        some = slice(None, None, sample_step(len(points), FLOW.sample))
        distances, rows = tracks.nearest(points[some], FLOW.neighbours + 1)
        errors = Scatter.fit(steps[some] - self._median(rows[:, 1:]), predictor.least_width)
        if errors.size < FLOW.helpful * self.errors.size:
            self._tracks = tracks
            self.errors = errors
            self._usual_distance = max(float(np.median(distances[:, -1])), predictor.least_width)

    def _median(self, rows: Array) -> Array:
        return np.sort(self._steps[rows], axis=1)[:, FLOW.neighbours // 2]

    def steps_to(self, points: Array) -> tuple[Array, Array]:
        """The (n, 3) steps that would end at some points, and by what ``errors`` widen there."""
        if self._tracks is None:
            return np.broadcast_to(self._mean_step, points.shape), np.ones(len(points))
        distances, rows = self._tracks.nearest(points, FLOW.neighbours)
        most = self._all_steps.size / self.errors.size
        return self._median(rows), (distances[:, -1] / self._usual_distance).clip(1, most)

"""Tells where and when tracking fails, from the particles that are found and stay untracked."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..tracks import FOUND
from ..vectors import lengths_of
from .neighbours import Neighbours


@dataclass(frozen=True)
class LossParameters:
    """A loss is reported where it stands out. One that is everywhere is in the summary."""

    sample: int = 60_000  # particles, at most; they resolve a region of a thousandth of the cloud
    least_sample: int = 600  # that shows any region
    everywhere: float = 0.7  # of each of the cloud's sides
    around: int = 30  # neighbours in space and time, whose share in tracks is a place's
    usual: float = 0.75  # the quantile of the shares that counts as the rest's
    lost: float = 0.5  # of that share: below it, a place or a frame is lost
    significance: float = 5  # standard deviations by which a frame must fall short
    fewest: int = 40  # sampled particles of a lost region
    least_share: float = 0.003  # of all sampled ones, for the same
    strays: float = 0.05  # of a region's particles on each side, which its bounds leave out
    duration: float = 0.5  # of the cloud's size: what the whole recording counts for, as a distance


LOSSES = LossParameters()


class Losses:
    """Counts each frame's particles, and keeps an even sample of them."""

    def __init__(self, min_length: int) -> None:
        self.longest = 0  # points of a track, the dropped ones included
        self._min_length = min_length
        self._frames: list[tuple[int, int, int]] = []  # its number, the tracked, and all
        self._parts = [np.empty(0, FOUND)]
        self._sampled = 0
        self._step = 1
        self._seen = 0

    def add(self, frame: int, tracked: Array, untracked: Array) -> None:
        """Take in a frame's (n, 3) points."""
        count = len(tracked) + len(untracked)
        self._frames.append((frame, len(tracked), count))
        rows = np.arange(-self._seen % self._step, count, self._step)
        self._seen += count
        part = np.empty(len(rows), FOUND)
        part["frame"] = frame
        part["is_tracked"] = rows < len(tracked)
        part["point"] = np.vstack([tracked, untracked]).take(rows, axis=0)
        self._parts.append(part)
        self._sampled += len(part)
        while self._sampled > LOSSES.sample:
            self._parts = [self.sample()[::2]]
            self._sampled = len(self._parts[0])
            self._step *= 2

    def sample(self) -> Array:
        """``FOUND`` records from all over the recording."""
        return np.concatenate(self._parts)

    def warnings(self, has_step_limit: bool) -> list[str]:
        """The spans of frames, and the region, in which particles stay untracked.

        What a user's own limit on the step leaves out all over the cloud is no region.
        """
        numbers, tracked, found = np.array(self._frames, np.int64).reshape(-1, 3).T
        if not tracked.any():
            return []
        shares = tracked / found.clip(1)
        usual = np.quantile(shares[found > 0], LOSSES.usual)
        shortfall = usual * found - tracked
        is_lost = shares < LOSSES.lost * usual
        is_lost &= shortfall > LOSSES.significance * np.sqrt(usual * found)
        # In the first and last frames, particles that leave early or come late have too few points.
        inner = slice(self._min_length - 1, 1 - self._min_length)
        judged = numbers[inner][~is_lost[inner]] if len(numbers[inner]) else numbers[:0]
        sample = self.sample()
        messages = [_lost_region(sample[np.isin(sample["frame"], judged)], has_step_limit)]
        if is_lost.any():
            share = tracked[is_lost].sum() / found[is_lost].sum()
            messages.append(
                f"in frames {_spans(numbers, is_lost)}, most particles stay untracked: "
                f"{share:.0%} are in tracks, and {usual:.0%} in the other frames"
            )
        return [message for message in messages if message]


def _spans(numbers: Array, is_chosen: Array, most: int = 8) -> str:
    """The runs of chosen frames, such as "1 to 4, 7"."""
    places = np.flatnonzero(is_chosen)
    runs = [numbers[run] for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)]
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    unnamed = sum(map(len, runs[most:]))
    return ", ".join(texts[:most]) + (f" and {unnamed} more" if unnamed else "")


def _bounds_of(points: Array) -> Array:
    return np.quantile(points, [LOSSES.strays, 1 - LOSSES.strays], axis=0).T


def _lost_region(sample: Array, must_be_compact: bool) -> str | None:
    """A warning with the bounds of the places whose particles are mostly untracked."""
    if len(sample) < LOSSES.least_sample or sample["is_tracked"].all():
        return None
    points = sample["point"].astype(float)
    frames = sample["frame"]
    sides = np.ptp(_bounds_of(points), axis=1)
    size = lengths_of(sides)
    events = np.zeros((len(sample), 6))
    events[:, :3] = points
    events[:, 3] = (frames - frames[0]) * LOSSES.duration * size / max(np.ptp(frames), 1)
    around = Neighbours(events)

    def shares_at(rows: Array | slice) -> Array:
        wanted = min(LOSSES.around, len(sample))
        return sample["is_tracked"][around.nearest(events[rows], wanted)[1]].mean(axis=1)

    usual = np.quantile(shares_at(slice(None, None, LOSSES.around)), LOSSES.usual)
    untracked = np.flatnonzero(~sample["is_tracked"])
    shares = shares_at(untracked)
    # Among few neighbours, chance alone takes some places below a half of a low share.
    scatter = np.sqrt(usual * (1 - usual) / LOSSES.around)
    is_lost = shares < min(LOSSES.lost * usual, usual - LOSSES.significance * scatter)
    lost = untracked[is_lost]
    if len(lost) < max(LOSSES.fewest, LOSSES.least_share * len(sample)):
        return None
    bounds = _bounds_of(points[lost])
    if must_be_compact and (np.ptp(bounds, axis=1) >= LOSSES.everywhere * sides).all():
        return None
    place = ", ".join(f"{axis} {low:.3g} to {high:.3g}" for axis, (low, high) in zip("xyz", bounds))
    return (
        f"particles stay untracked in the region {place}, in frames {frames[lost].min()} to "
        f"{frames[lost].max()}: {shares[is_lost].mean():.0%} are in tracks there, and {usual:.0%} "
        f"elsewhere. That is {len(lost) / len(sample):.1%} of all particles. They move too far or "
        "too roughly for this frame rate, or are ghosts. gpumatch plot maps them"
    )

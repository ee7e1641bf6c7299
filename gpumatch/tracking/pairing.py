"""Pairs the points of two frames by their neighbours' steps, where no track has a past.

With no step known, as in a double pulse, a point's neighbours vote: they must find partners when
they are moved by the same step. The clear winners are the seeds from which the pairs grow.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .clock import Extent
from .links import LINKS, LooseEnds, choose_links
from .neighbours import BALL, Neighbours, best_first, density_from
from .prediction import from_steps


@dataclass(frozen=True)
class PairingParameters:
    """A vote is the log of how much nearer a neighbour comes to a point than by chance."""

    odds: float = 2.0  # that a pair needs
    voters: int = 10  # neighbours
    sample: int = 2000  # points that may become seeds, times the first reach
    reaches: tuple[int, ...] = (14, 60, 250)  # candidates for each; 250 reach four spacings
    loudest: float = 5  # the most that one vote counts, so that one chance hit wins nothing
    # The votes' sum that a seed needs, beside the log of the candidates. By chance each vote is 1
    # on average, and one sum in 10,000 is so high.
    clear: float = 24
    lead: float = 4  # of a seed over the next candidate; a regular pattern has none
    enough_seeds: float = 0.1  # of the sample, at which no longer reach is tried
    fewest_seeds: int = 4  # from which anything can grow
    populations: int = 3  # that move differently, and are sought one after another
    reviews: int = 2  # in which all pairs are made again, from all their neighbours


PAIRING = PairingParameters()
NO_PAIRS = np.empty((0, 2), int)


def grow_pairs(
    before: Array,
    after: Array,
    steps: Array,
    longest_step: float,
    extent: Extent,
    worth: float = 0,
    rivalry: float = LINKS.rivalry,
) -> Array:
    """The (n, 2) rows of pairs that move like the (m, 2, 3) ``steps`` around them.

    New pairs guide the next round, for as long as there are more than ``worth`` of them.
    """
    pairs = NO_PAIRS
    for _ in range(LINKS.most_rounds if len(steps) else 0):
        loose, free = _unpaired(before, after, pairs)
        if not (len(loose) and len(free)):
            break
        prediction = from_steps(before[loose], steps, extent.least_width)
        ends = LooseEnds(before[loose], np.full(len(loose), PAIRING.odds), longest_step, 0)
        links = choose_links(ends, [prediction], after[free], extent.length, rivalry)
        new = np.column_stack([loose[links.ends], free[links.rows]])
        pairs = np.vstack([pairs, new])
        if min(len(new), len(loose) - len(new)) <= worth:
            break
        steps = np.vstack([steps, steps_of(before, after, new)])
    return pairs


def pair_up(before: Array, after: Array, longest_step: float) -> Array:
    """The (n, 2) rows of the pairs among two frames' points, with nothing known of the motion."""
    extent = Extent()
    extent.widen(np.vstack([before, after]))
    pairs = NO_PAIRS
    for _ in range(PAIRING.populations):
        loose, free = _unpaired(before, after, pairs)
        firsts, seconds = before[loose], after[free]
        found = _seeds(firsts, seconds, longest_step, extent)
        if len(found) < PAIRING.fewest_seeds:
            break
        for reviews_left in range(PAIRING.reviews, -1, -1):  # the last takes the best of rivals
            rivalry = LINKS.rivalry if reviews_left else 0
            steps = steps_of(firsts, seconds, found)
            found = grow_pairs(firsts, seconds, steps, longest_step, extent, rivalry=rivalry)
        pairs = np.vstack([pairs, np.column_stack([loose[found[:, 0]], free[found[:, 1]]])])
    return pairs


def steps_of(before: Array, after: Array, pairs: Array) -> Array:
    """The (n, 2, 3) points of some pairs."""
    return np.stack([before[pairs[:, 0]], after[pairs[:, 1]]], axis=1)


def _unpaired(before: Array, after: Array, pairs: Array) -> list[Array]:
    frames = before, after
    return [np.delete(np.arange(len(points)), rows) for points, rows in zip(frames, pairs.T)]


def _seeds(before: Array, after: Array, longest_step: float, extent: Extent) -> Array:
    """The (n, 2) rows of the pairs that their neighbours clearly vote for."""
    if min(len(before), len(after)) <= PAIRING.voters:
        return NO_PAIRS
    firsts, seconds = Neighbours(before), Neighbours(after)
    best = NO_PAIRS
    most = 0.0
    for reach in PAIRING.reaches:
        step = sample_step(len(before), PAIRING.sample * PAIRING.reaches[0] // reach)
        some = np.arange(len(before))[::step]
        found = _vote(firsts, seconds, some, min(reach, len(after)), longest_step, extent)
        if len(found) / len(some) > most and len(found) >= PAIRING.fewest_seeds:
            best, most = found, len(found) / len(some)
        if most >= PAIRING.enough_seeds or reach >= len(after):
            break
    return best


def _vote(
    firsts: Neighbours,
    seconds: Neighbours,
    some: Array,
    reach: int,
    longest_step: float,
    extent: Extent,
) -> Array:
    """The clear winners among so many candidates for each of some points."""
    places = firsts.points[some]
    voters = firsts.points[firsts.nearest(places, PAIRING.voters + 1)[1][:, 1:]]
    lengths, candidates = seconds.nearest(places, reach)
    moved = voters[:, None] + (seconds.points[candidates] - places[:, None])[:, :, None]
    gaps = seconds.nearest(moved.reshape(-1, 3), 1)[0].reshape(moved.shape[:3])
    density = density_from(lengths[:, : PAIRING.voters], extent.length)[:, None, None]
    chances = -np.expm1(-density * BALL * gaps**3)
    votes = -np.log(chances.clip(np.exp(-PAIRING.loudest))).sum(axis=2)
    votes[lengths > longest_step] = 0
    runner_up, winner = np.sort(votes, axis=1)[:, -2:].T
    is_clear = (winner > PAIRING.clear + np.log(reach)) & (winner > runner_up + PAIRING.lead)
    chosen = candidates[np.arange(len(some)), votes.argmax(axis=1)]
    seeds = np.column_stack([some, chosen])[is_clear]
    return seeds[best_first(winner[is_clear], *seeds.T)]

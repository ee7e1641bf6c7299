"""Joint selection: the most probable set of matches, rather than the best match first."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from .. import native
from ..frame import Candidates
from .by_size import BySize
from .greedy import accept
from .model import Model, learn

ROUNDS = (5, 19)  # of belief propagation; the model is learnt again in between
FIRST_STRAYS = 0.1  # the share of the rays that best-first leaves which are taken for strays at first
HOPELESS = 1e-5  # the odds below which a candidate sits out the later rounds
IN_DOUBT = 0.35  # the share of the larger matches whose rays are searched again for smaller ones
FEW = 900_000  # smaller candidates, up to which all rays are searched for them


def select_jointly(supply: BySize) -> tuple[Candidates, Array]:
    """Two sizes compete at a time. The larger one's matches are kept, and the smaller one meets the next.

    All sizes at once would mean 2^k candidates for a particle that k cameras see.
    """
    frame = supply.frame
    sizes = supply.sizes
    model = pilot = None
    if len(sizes) > 2:  # no two sizes show the whole frame, so learn from best-first matches
        pilot = supply.accept_in_turn()
        if not len(pilot):
            return pilot, np.empty(0)
        model = _learn(pilot, supply)

    accepted = supply.nothing
    confidences = [np.empty(0)]
    upper = supply.of_size(sizes[0], accepted)
    for size in sizes[1:] or [None]:
        lower = _smaller(upper, size, accepted, supply, model) if size else supply.nothing
        last = size in (None, sizes[-1])
        if len(upper) or (last and len(lower)):
            found = Candidates.join([upper, lower], frame.cameras)
            upper = supply.nothing
            solution = _solve(found, supply, model, ROUNDS)
            matches = found.take(solution.chosen)
            confidence = _confidence(found, solution, supply, pilot)
            kept = np.flatnonzero(last | (matches.sizes() != size))
            accepted = Candidates.join([accepted, matches.take(kept)], frame.cameras)
            confidences.append(confidence[kept])
        upper = supply.nothing if last else supply.still_free(lower, accepted)
    return accepted, np.concatenate(confidences)


def _smaller(upper: Candidates, size: int, accepted: Candidates, supply: BySize, model: Model | None) -> Candidates:
    """The candidates of the next size. In a crowded frame most are chance, so they are sought only where needed."""
    if len(upper) < FEW // 100 or supply.has_all:
        return supply.of_size(size, accepted, len(upper))
    solution = _solve(upper, supply, model, (5, 7))
    by_belief = solution.chosen[np.argsort(solution.beliefs[solution.chosen], kind="stable")]
    sure = upper.take(by_belief[int(IN_DOUBT * len(by_belief)) :])
    settled = Candidates.join([accepted, sure], supply.frame.cameras)
    lower = supply.of_size(size, settled, len(upper))
    free_before, free_now = (len(supply.frame) - int(each.sizes().sum()) for each in (accepted, settled))
    if len(lower) * (free_before / max(free_now, 1)) ** size < FEW:
        return supply.of_size(size, accepted, len(upper))
    return lower


def _learn(matches: Candidates, supply: BySize, stray_share: float = 1, any_tails: bool = False) -> Model:
    rounding = 1e-13 * float(np.linalg.norm(supply.settings.box.half))
    return learn(matches, supply.frame, supply.sizes[-1], rounding, stray_share, any_tails)


@dataclass(frozen=True)
class Solution:
    chosen: Array  # rising
    odds: Array  # of each candidate by itself
    beliefs: Array  # its odds among its rivals


def _solve(found: Candidates, supply: BySize, given: Model | None, stages: tuple[int, ...]) -> Solution:
    frame = supply.frame
    settings = supply.settings
    sizes = found.sizes()
    chosen = accept(found, np.arange(len(found)), frame, settings)
    live = np.arange(len(found))
    claims = np.ones(found.rows.shape)
    beliefs = np.zeros(len(found))
    for stage, rounds in enumerate(stages):
        # Best-first leaves many rays unmatched only because a ghost took their partners.
        odds = (given or _learn(found.take(chosen), supply, 1 if stage else FIRST_STRAYS)).odds(found, sizes)
        if stage:
            hopeful = np.flatnonzero(beliefs[live] > HOPELESS)
            live = live[hopeful]
            claims = claims.take(hopeful, axis=0)
        if len(live):
            rows = found.rows.take(live, axis=0) if stage else found.rows
            claims, beliefs[live] = supply.backend.propagate(rows, odds[live], claims, len(frame), rounds)
        # A stable sort of coarse logarithms: near ties go to the better candidate.
        doubt = np.rint(-64 * np.log(beliefs)).astype(np.int16)
        chosen = accept(found, doubt.argsort(kind="stable"), frame, settings)
    return Solution(np.sort(chosen), odds, beliefs)


def _confidence(found: Candidates, solution: Solution, supply: BySize, pilot: Candidates | None) -> Array:
    """Real errors have heavy tails, since neighbours pull a spot aside. Then they also tell that spots merge.

    The selection does better without them: it then prefers a precise triple, and leaves a merged spot to the other.
    """
    chosen = solution.chosen
    confidence = np.empty(len(solution.chosen))
    model = _learn(pilot or found.take(chosen), supply, any_tails=True)
    odds = model.odds(found, found.sizes()) if model.sharing else solution.odds
    graph = (found.rows, odds, *found.rows.shape, len(supply.frame))
    native.call("weigh_alternatives", *graph, chosen, len(chosen), float(model.sharing), confidence)
    return confidence

"""Joint selection: the most probable set of matches, rather than the best match first."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...devices import host_library
from ...volumes import ROUNDING
from ..frame import Candidates
from .by_size import BySize
from .greedy import accept
from .odds import OddsModel, learn_odds


@dataclass(frozen=True)
class JointParameters:
    """How beliefs are propagated, and how smaller candidates are sought."""

    rounds: tuple[int, ...] = (5, 19)  # of propagation; the odds are learnt again in between
    quick_rounds: tuple[int, ...] = (5, 7)  # where it only has to tell the sure from the unsure
    # Of the rays that best first leaves; ghosts took the others' partners.
    first_strays: float = 0.1
    hopeless: float = 1e-5  # the odds below which a candidate sits out the later rounds
    unsure_share: float = 0.35  # of the larger matches, whose rays are searched again for smaller
    few_smaller: int = 900_000  # candidates, up to which all rays are searched; about 100 MB
    few_larger: int = 9000  # candidates, which seldom go with more smaller ones than that
    steps_per_e: int = 64  # in a belief's logarithm; nearer ties go to the better candidate


JOINT = JointParameters()


def select_jointly(supply: BySize) -> tuple[Candidates, Array]:
    """Two sizes compete at a time.

    The larger one's matches are kept, and the smaller one meets the next.

    All sizes at once would mean 2^k candidates for a particle that k cameras see.
    """
    frame = supply.frame
    sizes = supply.sizes
    model = pilot = None
    if len(sizes) > 2:  # no two sizes show the whole frame, so learn_odds from best-first matches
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
            solution = _solve(found, supply, model, JOINT.rounds)
            matches = found.take(solution.chosen)
            confidence = _confidence(found, solution, supply, pilot)
            kept = np.flatnonzero(last | (matches.sizes() != size))
            accepted = Candidates.join([accepted, matches.take(kept)], frame.cameras)
            confidences.append(confidence[kept])
        upper = supply.nothing if last else supply.still_free(lower, accepted)
    return accepted, np.concatenate(confidences)


def _smaller(
    upper: Candidates, size: int, accepted: Candidates, supply: BySize, model: OddsModel | None
) -> Candidates:
    """The candidates of the next size.

    In a crowded frame most are chance, so they are sought only where needed.
    """
    if len(upper) < JOINT.few_larger or supply.has_all:
        return supply.of_size(size, accepted, len(upper))
    solution = _solve(upper, supply, model, JOINT.quick_rounds)
    by_belief = solution.chosen[np.argsort(solution.beliefs[solution.chosen], kind="stable")]
    sure = upper.take(by_belief[int(JOINT.unsure_share * len(by_belief)) :])
    settled = Candidates.join([accepted, sure], supply.frame.cameras)
    lower = supply.of_size(size, settled, len(upper))
    free_before, free_now = (
        len(supply.frame) - int(each.sizes().sum()) for each in (accepted, settled)
    )
    among_all_rays = len(lower) * (free_before / max(free_now, 1)) ** size
    if among_all_rays < JOINT.few_smaller:
        return supply.of_size(size, accepted, len(upper))
    return lower


def _learn(
    matches: Candidates, supply: BySize, stray_share: float = 1, any_tails: bool = False
) -> OddsModel:
    """The odds model of this frame, from some of its matches."""
    rounding = ROUNDING * float(np.linalg.norm(supply.settings.box.half))
    return learn_odds(matches, supply.frame, supply.sizes[-1], rounding, stray_share, any_tails)


@dataclass(frozen=True)
class JointSolution:
    """What belief propagation makes of a set of candidates."""

    chosen: Array  # rising
    odds: Array  # of each candidate by itself
    beliefs: Array  # its odds among its rivals


def _solve(
    found: Candidates, supply: BySize, given: OddsModel | None, stages: tuple[int, ...]
) -> JointSolution:
    """Propagate beliefs for each of ``stages`` rounds, and accept the candidates by belief."""
    frame = supply.frame
    settings = supply.settings
    sizes = found.sizes()
    chosen = accept(found, np.arange(len(found)), frame, settings)
    live = np.arange(len(found))
    messages = np.ones(found.rows.shape)
    beliefs = np.zeros(len(found))
    for stage, rounds in enumerate(stages):
        stray_share = 1 if stage else JOINT.first_strays
        model = given or _learn(found.take(chosen), supply, stray_share)
        odds = model.odds(found, sizes)
        if stage:
            hopeful = np.flatnonzero(beliefs[live] > JOINT.hopeless)
            live = live[hopeful]
            messages = messages.take(hopeful, axis=0)
        if len(live):
            rows = found.rows.take(live, axis=0) if stage else found.rows
            messages, beliefs[live] = supply.backend.propagate(
                rows, odds[live], messages, len(frame), rounds
            )
        ranks = np.rint(-JOINT.steps_per_e * np.log(beliefs)).astype(np.int16)
        chosen = accept(found, ranks.argsort(kind="stable"), frame, settings)
    return JointSolution(np.sort(chosen), odds, beliefs)


def _confidence(
    found: Candidates, solution: JointSolution, supply: BySize, pilot: Candidates | None
) -> Array:
    """Real errors have heavy tails, since neighbours pull a spot aside.

    Then they also tell that spots merge.

    The selection does better without them: it then prefers a precise triple, and leaves a merged
    spot to the other.
    """
    chosen = solution.chosen
    confidence = np.empty(len(solution.chosen))
    model = _learn(pilot or found.take(chosen), supply, any_tails=True)
    odds = model.odds(found, found.sizes()) if model.sharing else solution.odds
    graph = (found.rows, odds, *found.rows.shape, len(supply.frame))
    host_library.call(
        "weigh_alternatives", *graph, chosen, len(chosen), float(model.sharing), confidence
    )
    return confidence

"""Joint selection: the most probable set of matches, rather than the best match first."""

import numpy as np

from ...checks import Array
from .. import native
from ..frame import Candidates
from .model import Model, learn
from .ranking import accept, best_first
from .tiers import Tiers

ROUNDS = (5, 19)  # of belief propagation; the model is learnt again in between
FIRST_STRAYS = 0.1  # the share of the rays that best-first leaves which are taken for strays at first
EDGES_PER_CALL = 50_000_000  # under a second, so that Ctrl-C is seen
HOPELESS = 1e-5  # the odds below which a candidate sits out the later rounds


def select_jointly(tiers: Tiers) -> tuple[Candidates, Array]:
    """Two tiers compete at a time. The upper one's matches are kept, and the lower one meets the next.

    All tiers at once would mean 2^k candidates for a particle that k cameras see.
    """
    frame, sizes = tiers.frame, tiers.sizes
    model = None
    if len(sizes) > 2:  # no pair of tiers shows the whole frame, so learn from best-first matches
        pilot = tiers.accept_in_turn(best_first)
        if not len(pilot):
            return pilot, np.empty(0)
        model = _learn(pilot, tiers)

    accepted, confidences = tiers.nothing, [np.empty(0)]
    upper = tiers.tier(sizes[0], accepted)
    for size in sizes[1:] or [None]:
        lower = tiers.tier(size, accepted, len(upper)) if size else tiers.nothing
        last = size in (None, sizes[-1])
        if len(upper) or (last and len(lower)):
            found, upper = Candidates.join([upper, lower], frame.cameras), tiers.nothing
            matches, confidence = _solve(found, tiers, model)
            kept = np.flatnonzero(last | (matches.sizes() != size))
            accepted = Candidates.join([accepted, matches.take(kept)], frame.cameras)
            confidences.append(confidence[kept])
        upper = tiers.nothing if last else tiers.still_free(lower, accepted)
    order = best_first(accepted)
    return accepted.take(order), np.concatenate(confidences)[order]


def _learn(matches: Candidates, tiers: Tiers, stray_share: float = 1) -> Model:
    rounding = 1e-13 * float(np.linalg.norm(tiers.settings.box.half))
    return learn(matches, tiers.frame, tiers.sizes[-1], rounding, stray_share)


def _solve(found: Candidates, tiers: Tiers, given: Model | None) -> tuple[Candidates, Array]:
    frame, settings = tiers.frame, tiers.settings
    order = np.empty(len(found), np.int64)
    native.call("order_candidates", found.rows, *found.rows.shape, order)
    found = found.take(order)
    sizes, ranking = found.sizes(), best_first(found)
    chosen = accept(found, ranking, frame, settings)

    live, claims, beliefs = np.arange(len(found)), np.ones(found.rows.shape), np.zeros(len(found))
    for stage, rounds in enumerate(ROUNDS):
        # Best-first leaves many rays unmatched only because a ghost took their partners.
        odds = (given or _learn(found.take(chosen), tiers, 1 if stage else FIRST_STRAYS)).odds(found, sizes)
        if stage:
            hopeful = np.flatnonzero(beliefs[live] > HOPELESS)
            live, claims = live[hopeful], claims.take(hopeful, axis=0)
        rows, latest = found.rows.take(live, axis=0), np.empty(len(live))
        graph, step = (rows, odds[live], *rows.shape, len(frame.rays)), EDGES_PER_CALL // (rows.size + 1) + 1
        for done in range(0, rounds, step):
            native.call("propagate_beliefs", *graph, min(step, rounds - done), claims, latest)
        beliefs[live] = latest
        # A stable sort of coarse logarithms: near ties go to the better candidate.
        doubt = np.rint(-64 * np.log(beliefs[ranking])).astype(np.int16)
        chosen = accept(found, ranking[doubt.argsort(kind="stable")], frame, settings)

    confidence = np.empty(len(chosen))
    native.call(
        "weigh_alternatives", found.rows, odds, *found.rows.shape, len(frame.rays), chosen, len(chosen), confidence
    )
    return found.take(chosen), confidence

"""Walks a plate's lattice of dots from neighbour to neighbour. A *node* is a pair of indices."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..checks import Array
from .dots import BlobList, Dots, measure
from .projective import PlaneMap


@dataclass(frozen=True)
class LatticeParameters:
    """Distances are in cells of the lattice."""

    seeds: int = 400  # the strongest blobs, at which a walk may start
    most_walks: int = 8
    around: int = 20  # neighbours of a seed, among which its two steps are sought
    asymmetry: float = 0.1  # between a step and the opposite one, which perspective makes
    alike: tuple[float, float] = (1.7, 3)  # the ratios of neighbours' radii, and of their strengths
    guides: int = 12  # nearest known dots, which predict the next
    gate: float = 0.2  # from that prediction
    parallax: float = 0.4  # between two levels, at most
    fewest: int = 12  # dots of a lattice


LATTICE = LatticeParameters()
NEIGHBOURS = np.array([each for each in itertools.product((-1, 0, 1), repeat=2) if any(each)])


class Level(NamedTuple):
    """The dots in one plane. The second level of a plate has its nodes at the halves."""

    nodes: Array
    dots: Dots
    to_pixels: PlaneMap


class Walk(NamedTuple):
    """Blobs that form a lattice. The first is the seed, at the node (0, 0)."""

    nodes: Array
    blobs: Array
    steps: Array  # (2, 2): the pixels of a step along either index, at the seed


def find_levels(image: Array, both: list[BlobList], count: int) -> tuple[int, list[Level]]:
    """The polarity of the strongest lattice, and its one or two levels. A ValueError if none."""
    walks = _walks(both)
    if not walks:
        raise ValueError(f"no lattice of {LATTICE.fewest} dots or more was found")
    blobs, walk = max(walks, key=lambda each: (each[0].strengths[each[1].blobs] ** 2).sum())
    tree = KDTree(blobs.places)
    turn = _squaring(_level(image, blobs, walk))
    walk = Walk(walk.nodes @ np.linalg.inv(turn).round(), walk.blobs, turn @ walk.steps)
    if count == 1:
        return blobs.polarity, [_level(image, blobs, walk)]
    if not (second := _walk_between(blobs, tree, walk)):  # then the walk took both levels for one
        walk = _walk(blobs, tree, walk.blobs[0], np.array([[1, 1], [-1, 1]]) @ walk.steps)
        second = _walk_between(blobs, tree, walk)
    if not second:
        raise ValueError("no second level was found, with its dots amid those of the first")
    return blobs.polarity, [_level(image, blobs, each) for each in (walk, second)]


def _are_alike(blobs: BlobList, some: Array, others: Array) -> Array:
    """Whether blobs resemble the median of their (..., k) others."""
    ratios = [
        each[some] / np.median(each[others], axis=-1) for each in (blobs.radii, blobs.strengths)
    ]
    sizes, strengths = np.abs(np.log(ratios))
    return (sizes < np.log(LATTICE.alike[0])) & (strengths < np.log(LATTICE.alike[1]))


def _walks(both: list[BlobList]) -> list[tuple[BlobList, Walk]]:
    """The lattices that the strongest blobs belong to."""
    seeds = [(blobs, seed) for blobs in both for seed in range(len(blobs.radii))[: LATTICE.seeds]]
    seeds.sort(key=lambda each: -each[0].strengths[each[1]])
    walks: list[tuple[BlobList, Walk]] = []
    walked: set[tuple[int, int]] = set()
    faintest = 0.0  # seed that is worth a try, once a lattice is known
    for blobs, seed in seeds:
        if blobs.strengths[seed] < faintest or len(walks) == LATTICE.most_walks:
            break
        if (blobs.polarity, seed) in walked:
            continue
        like = blobs.places[_are_alike(blobs, np.arange(len(blobs.radii)), np.array([seed]))]
        if (steps := _steps(like - blobs.places[seed])) is not None:
            walk = _walk(blobs, KDTree(blobs.places), seed, steps)
            walked |= {(blobs.polarity, each) for each in walk.blobs.tolist()}
            if len(walk.nodes) >= LATTICE.fewest:
                walks.append((blobs, walk))
                faintest = faintest or np.median(blobs.strengths[walk.blobs]) / LATTICE.alike[1]
    return walks


def _steps(offsets: Array) -> Array | None:
    """The two shortest steps from a seed that lead to dots on seven sides of it, or on all."""
    near = offsets[np.linalg.norm(offsets, axis=1).argsort()[1 : LATTICE.around + 1]]
    if len(near) < len(NEIGHBOURS):
        return None
    tree = KDTree(near)
    misses, opposite = tree.query(-near)
    steps = ((near - near[opposite]) / 2)[misses < LATTICE.asymmetry * np.linalg.norm(near, axis=1)]
    for second in steps[1:]:
        pair = np.array([steps[0], second])
        if abs(np.linalg.det(pair)) > np.linalg.norm(pair, axis=1).prod() / 2:
            halves = np.array([[1, 1], [-1, 1]]) @ pair / 2
            misses, _ = tree.query(NEIGHBOURS @ halves)
            if (misses > LATTICE.asymmetry * np.linalg.norm(halves[0])).sum() <= 2:
                return halves  # the pair were diagonals, since dots beside the seed are missing
            misses, _ = tree.query(NEIGHBOURS @ pair)
            return pair if (misses > LATTICE.gate * np.linalg.norm(pair[0])).sum() < 2 else None
    return None


def _walk(blobs: BlobList, tree: KDTree, seed: int, steps: Array) -> Walk:
    """Grow a lattice ring by ring. Where it stalls, it tries once to step over missing dots."""
    nodes, members = np.zeros((1, 2)), np.array([seed])
    stride = 1
    while stride <= 2:
        known = KDTree(nodes)
        front = np.unique((nodes[:, None] + stride * NEIGHBOURS).reshape(-1, 2), axis=0)
        front = front[known.query(front)[0] > 0]
        guides = known.query(front, np.arange(min(LATTICE.guides, len(nodes))) + 1)[1]

        # An affine map through the guides. The seed's steps settle what those leave open.
        terms = np.dstack([np.ones(guides.shape), nodes[guides] - front[:, None]])
        prior = np.diag([0, 1e-3, 1e-3])
        maps = np.linalg.solve(
            terms.transpose(0, 2, 1) @ terms + prior,
            terms.transpose(0, 2, 1) @ blobs.places[members[guides]] + prior[:, 1:] @ steps,
        )
        near = tree.query(maps[:, 0], np.arange(min(4, tree.n)) + 1)[1]
        misses = np.linalg.norm(
            (blobs.places[near] - maps[:, :1]) @ np.linalg.pinv(maps[:, 1:]), axis=2
        )
        fits = (misses < LATTICE.gate) & _are_alike(blobs, near, members[guides][:, None])
        fits &= ~np.isin(near, members)
        best = near[np.arange(len(near)), fits.argmax(axis=1)][fits.any(axis=1)]
        best, firsts = np.unique(best, return_index=True)
        nodes = np.vstack([nodes, front[fits.any(axis=1)][firsts]])
        members = np.append(members, best)
        stride = 1 if len(best) else stride + 1
    return Walk(nodes, members, steps)


def _walk_between(blobs: BlobList, tree: KDTree, first: Walk) -> Walk | None:
    """The lattice amid another's dots, if most cells have such a dot."""
    to_pixels = PlaneMap(first.nodes, blobs.places[first.blobs])
    like = np.flatnonzero(_are_alike(blobs, np.arange(tree.n), first.blobs))
    like = np.setdiff1d(like, first.blobs)
    if len(like) < LATTICE.fewest or len(first.nodes) < LATTICE.fewest:
        return None
    cells = first.nodes + 1 / 2
    near = like[KDTree(blobs.places[like]).query(to_pixels(cells))[1]]
    misses = (blobs.places[near] - to_pixels(cells))[:, None] @ np.linalg.inv(
        to_pixels.steps(cells)
    )
    is_amid = np.abs(misses[:, 0]).max(axis=1) < LATTICE.parallax
    if is_amid.mean() < 1 / 2:
        return None
    unusual = np.linalg.norm(misses[:, 0] - np.median(misses[is_amid, 0], axis=0), axis=1)
    seed = unusual.argmin()
    walk = _walk(blobs, tree, near[seed], to_pixels.steps(cells[[seed]])[0])
    return walk._replace(nodes=walk.nodes + cells[seed])


def _level(image: Array, blobs: BlobList, walk: Walk) -> Level:
    """A walk's whole dots, without those that no smooth map reaches, such as a mirror's."""
    dots = measure(image, blobs, walk.blobs)
    whole = np.flatnonzero(np.isfinite(dots.contrasts))
    if len(whole) < LATTICE.fewest or np.ptp(walk.nodes[whole], axis=0).min() < 2:
        raise ValueError(f"no lattice of {LATTICE.fewest} whole dots or more was found")
    to_pixels = PlaneMap(walk.nodes[whole], dots.centres[whole])
    kept = whole[to_pixels.fits]
    return Level(walk.nodes[kept], Dots(*(each[kept] for each in dots)), to_pixels)


def _squaring(level: Level) -> Array:
    """The steps, in terms of the level's own, that are square on the plate, where dots are round.

    In an oblique view those need not be the shortest.
    """
    steps = level.to_pixels.steps(level.nodes)
    metric = np.median(steps @ np.linalg.pinv(level.dots.moments) @ steps.transpose(0, 2, 1), 0)
    turns = np.array([[[1, 0], [shear, 1]] for shear in (0, 1, -1, 2, -2)])
    turns = np.vstack([turns, turns[1:, ::-1, ::-1]])
    return min(turns, key=lambda turn: np.trace(turn @ metric @ turn.T))

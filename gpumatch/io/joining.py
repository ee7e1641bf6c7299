"""Several recordings as one: a file a camera, or a file a frame."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import BadFile
from ..rays import MOST_CAMERAS, count_per_camera
from .content import last_number, natural_key
from .recording import Recording, Rows, Wanted


class Joined(Recording):
    """Also gives named cameras their labels, from 0 in natural order."""

    def __init__(self, parts: Sequence[Recording]) -> None:
        self.files = [path for part in parts for path in part.files]
        self._parts = parts = [part for part in parts if part.numbers] or parts
        self.remarks = next((part.remarks for part in parts if part.remarks), [])
        self.variant = next((part.variant for part in parts if part.variant), None)
        self._require_alike(
            [bool(part.camera_names) for part in parts], "names its cameras", "numbers them"
        )
        self._require_alike([part.numbered for part in parts], "has a frame column", "has none")

        self.camera_names = sorted(
            {name for part in parts for name in part.camera_names}, key=natural_key
        )
        self._labels = [
            np.array([self.camera_names.index(name) for name in part.camera_names])
            for part in parts
        ]
        rigs = [labels.tolist() or part.rig for labels, part in zip(self._labels, parts)]
        self.rig = sorted({label for rig in rigs for label in rig})
        if len(self.rig) > MOST_CAMERAS:
            raise BadFile(
                f"{self.files[0]} and the others hold over {MOST_CAMERAS} different cameras, the "
                "limit"
            )

        self._shifts = [0] * len(parts)
        if not parts[0].numbered and sum(map(len, rigs)) > len(self.rig):
            self._shifts = self._numbers_in_names()
        self._holders: dict[int, list[int]] = defaultdict(list)
        for index, (part, shift) in enumerate(zip(parts, self._shifts)):
            for number in part.numbers:
                self._holders[number + shift].append(index)
        self.numbers = sorted(self._holders)

    def _require_alike(self, flags: list[bool], some: str, others: str) -> None:
        """Refuse parts of which only ``some`` have a property."""
        if len(set(flags)) > 1:
            one, other = (self._parts[flags.index(flag)].files[0] for flag in (True, False))
            raise BadFile(f"{one} {some}, but {other} {others}")

    def _numbers_in_names(self) -> list[int]:
        """Files that share a camera and do not number their frames must be one frame each."""
        numbers = [
            last_number(part.files[0].name.removesuffix(".gz").rpartition(".")[0])
            for part in self._parts
        ]
        if (
            None in numbers
            or len(set(numbers)) < len(numbers)
            or any(len(part.numbers) > 1 for part in self._parts)
        ):
            raise BadFile(
                f"{self.files[0]} and the others share cameras, but do not say which frames they "
                "hold: add a frame column, or give each frame a file with its number in the name"
            )
        self.variant = f"frames {numbers}"
        return [number or 0 for number in numbers]

    def files_of(self, number: int) -> Sequence[Path]:
        return [
            path
            for i in self._holders[number]
            for path in self._parts[i].files_of(number - self._shifts[i])
        ]

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        numbers = list(filter(wanted, self.numbers))
        own: dict[int, set[int]] = defaultdict(set)
        for number in numbers:
            for index in self._holders[number]:
                own[index].add(number - self._shifts[index])
        streams: dict[int, Iterator[Rows]] = {}  # only those that have begun and not ended
        left = {index: len(each) for index, each in own.items()}
        for number in numbers:
            pieces = []
            for index in self._holders[number]:
                if index not in streams:
                    streams[index] = self._parts[index].frames(own[index].__contains__)
                rows = next(streams[index], None)
                labels = self._labels[index]
                if rows is None:
                    raise BadFile(f"{self._parts[index].files[0]} changed while it was being read")
                pieces.append(
                    replace(rows, cameras=labels[rows.cameras.astype(int)]) if len(labels) else rows
                )
                left[index] -= 1
                if not left[index]:
                    del streams[index]
            yield join_rows(number, pieces)


def join_rows(number: int, pieces: Sequence[Rows]) -> Rows:
    """Several files' rows of one frame, as one."""
    if len(pieces) == 1:
        return replace(pieces[0], frame=number)
    sizes = None
    if any(piece.sizes is not None for piece in pieces):
        sizes = np.concatenate(
            [np.full(len(p.cameras), np.nan) if p.sizes is None else p.sizes for p in pieces]
        )
    return Rows(
        number,
        np.vstack([piece.origins for piece in pieces]),
        np.vstack([piece.directions for piece in pieces]),
        np.concatenate([piece.cameras for piece in pieces]),
        np.concatenate(
            [
                count_per_camera(piece.cameras) if piece.ids is None else piece.ids
                for piece in pieces
            ]
        ),
        sizes,
        partial(_locate, pieces),
        all(piece.facing for piece in pieces),
    )


def _locate(pieces: Sequence[Rows], row: int) -> str:
    """The file and place of a row of the joined pieces."""
    for piece in pieces:
        if row < len(piece.cameras):
            break
        row -= len(piece.cameras)
    return piece.locate(row)

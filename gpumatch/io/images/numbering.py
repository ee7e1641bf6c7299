"""The order of time in the names of one camera's files, and the frames' numbers.

A *field* is one run of digits, at the same place in all names. A counter gives the frames their
numbers. Times give the order, and the frames then count from 0, with gaps where one is missing.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...errors import BadFile

Value = int | Fraction

DIGITS = re.compile(r"([0-9]+)")
PULSE = re.compile(r"(?<![a-z])[ab](?![a-z])", re.IGNORECASE)
CLOCK = re.compile(r"(?<![0-9])[0-9]{1,2}([-:._h])[0-5][0-9](\1|m)[0-5][0-9](?![0-9])")
TIME_WORD = re.compile(r"(?<![a-z])(t|time|sec)[-_= ]*$", re.IGNORECASE)
CAMERA_WORD = re.compile(r"(?<![a-z])(c|cam|camera)[-_ ]*$", re.IGNORECASE)
BEFORE_TRIGGER = "Img-"  # Phantom's software names its exports Img-000001, Img000000, and so on
LARGEST_NUMBER = 10**15  # of a frame; a larger one is a time stamp, and no exact float64


@dataclass(frozen=True)
class NumberingParameters:
    """What tells a counter from a time, and a dropped frame from jitter."""

    counter_span: int = 2  # numbers per file, at most; a counter has lost under half of its frames
    jitter: Fraction = Fraction(1, 4)  # of the usual step, by which a time may be off its tick


NUMBERING = NumberingParameters()


@dataclass(frozen=True)
class Timeline:
    """Some files, or the frames of a stack, in the order of time."""

    order: list[int]  # places in the list that was given
    numbers: list[int]  # rising
    times: Sequence[Value]  # as the names give them, which may be the numbers
    pulses: int = 1  # 2 for the names of double pulses


def ticks(times: Sequence[Value]) -> list[int]:
    """Rising times as numbers from 0, in usual steps. Uneven times are simply counted."""
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    usual = Fraction(usual_step(times))
    ratios = [Fraction(step) / usual for step in steps]
    wholes = [round(ratio) for ratio in ratios]
    jitter = max((abs(ratio - whole) for ratio, whole in zip(ratios, wholes)), default=0)
    if all(wholes) and jitter <= NUMBERING.jitter:
        return list(itertools.accumulate(wholes, initial=0))
    return list(range(len(times)))


def usual_step(times: Sequence[Value]) -> Value:
    """The lower median of the steps between rising times, or 1 if there is none."""
    steps = sorted(later - earlier for earlier, later in itertools.pairwise(times))
    return steps[(len(steps) - 1) // 2] if steps else 1


def timeline_of(paths: Sequence[Path]) -> Timeline:
    """Put naturally ordered files into the order of time.

    It is an error if their names allow several orders.
    """
    names = [path.name for path in paths]
    pulses = _pulses(names)
    if pulses is None:
        return _timeline(names, paths)
    # A pair's two images get the numbers 2n and 2n + 1.
    exposures = {name: path for (name, _), path in zip(pulses, paths)}
    pairs = _timeline(list(exposures), list(exposures.values()))
    bare_names = list(exposures)
    number_of = {bare_names[place]: number for place, number in zip(pairs.order, pairs.numbers)}
    numbers = [2 * number_of[name] + pulse for name, pulse in pulses]
    if len(set(numbers)) < len(numbers):
        raise _ambiguous(paths, "two names differ only in the case of a letter")
    order = sorted(range(len(paths)), key=numbers.__getitem__)
    return Timeline(order, sorted(numbers), sorted(numbers), pulses=2)


def _pulses(names: Sequence[str]) -> list[tuple[str, int]] | None:
    """Each name without its A or B, and 0 or 1 for those; None unless the names are such pairs."""
    letters = [list(PULSE.finditer(name)) for name in names]
    for found in reversed(list(zip(*letters))):
        pulses = ["ab".index(letter[0].lower()) for letter in found]
        if len(set(pulses)) == 2:
            return [
                (name[: letter.start()] + name[letter.end() :], pulse)
                for name, letter, pulse in zip(names, found, pulses)
            ]
    return None


def _timeline(names: Sequence[str], paths: Sequence[Path]) -> Timeline:
    """The timeline of names that have no pulses."""
    everything = list(range(len(names)))
    fields = _fields(names, paths)
    if not fields:  # one file, or names with nothing in common
        return Timeline(everything, everything, everything)
    counter = _counter(fields, paths)
    if counter:
        return _by_values(counter.values)
    if len(fields) == 1:
        return _by_values(fields[0].values)
    # The parts of a date and a time, or of a run and its frames: the largest comes first.
    keys = list(zip(*(field.values for field in fields)))
    order = sorted(everything, key=keys.__getitem__)
    for field in reversed(fields):
        values = [field.values[place] for place in order]
        if not field.in_clock and all(a < b for a, b in itertools.pairwise(values)):
            return _by_values(field.values)
    return Timeline(order, everything, everything)


def _by_values(values: Sequence[Value]) -> Timeline:
    """The timeline by one field, which is different in each name."""
    order = sorted(range(len(values)), key=values.__getitem__)
    times = sorted(values)
    are_numbers = all(isinstance(time, int) and abs(time) < LARGEST_NUMBER for time in times)
    return Timeline(order, list(map(int, times)) if are_numbers else ticks(times), times)


@dataclass(frozen=True)
class NameField:
    """A run of digits that changes from name to name."""

    values: Sequence[Value]
    in_clock: bool  # whether it is an hour, a minute or a second

    @property
    def counts(self) -> bool:
        """Whether it looks like a counter of frames."""
        values = self.values
        is_dense = max(values) - min(values) < NUMBERING.counter_span * len(values)
        is_whole = isinstance(values[0], int)
        return is_whole and is_dense and len(set(values)) == len(values) and not self.in_clock


def _counter(fields: Sequence[NameField], paths: Sequence[Path]) -> NameField | None:
    """The last field that counts the frames, if one does."""
    counters = [field for field in fields if field.counts]
    if not counters:
        return None
    order = _by_values(counters[-1].values).order
    # A small number before it that falls is another counter, such as that of a run.
    first = fields[0]
    is_small = max(first.values) - min(first.values) < len(paths) and not first.in_clock
    for rival in counters + ([first] if is_small else []):
        if any(rival.values[a] > rival.values[b] for a, b in itertools.pairwise(order)):
            raise _ambiguous(paths, "two numbers in the names give different orders")
    return counters[-1]


def _fields(names: Sequence[str], paths: Sequence[Path]) -> list[NameField]:
    """The fields that change, with their signs, and with decimal fractions joined on."""
    parts = [DIGITS.split(name) for name in names]  # text, digits, text, and so on
    shapes = [tuple(text.lower().rstrip("+-") for text in name_parts[::2]) for name_parts in parts]
    usual, count = Counter(shapes).most_common(1)[0]
    if count == 1:
        return []
    if count < len(names):
        odd = next(path for path, shape in zip(paths, shapes) if shape != usual)
        raise BadFile(
            f"{odd} is not named like the other images there; move it away, or give a pattern in "
            "quotes"
        )

    columns = list(zip(*parts))
    clock = _clock_columns(names[0])
    fields = []
    place = 1
    while place < len(columns):
        signs = _signs(columns[place - 1], columns[place], is_first=place == 1)
        values: Sequence[Value] = [
            sign * int(digits) for sign, digits in zip(signs, columns[place])
        ]
        in_clock = place in clock
        if (
            place + 2 < len(columns)
            and columns[place + 1][0] in (".", ",")
            and place + 2 not in clock
        ):
            decimals = [
                sign * Fraction(f"{whole}.{part}")
                for sign, whole, part in zip(signs, columns[place], columns[place + 2])
            ]
            is_time = _names_a_time(columns[place - 1][0], columns[place], columns[place + 2])
            if is_time or _are_decimals(decimals, values, signs, columns[place + 2], paths):
                values = decimals
                place += 2
        if len(set(values)) > 1:
            fields.append(NameField(values, in_clock))
        place += 2
    if len(set(zip(*(field.values for field in fields)))) < len(names):
        raise _ambiguous(paths, "two names have the same numbers")
    return fields


def _clock_columns(name: str) -> set[int]:
    """The places, in ``DIGITS.split(name)``, of the hours, minutes and seconds of a time of day."""
    clocks = list(CLOCK.finditer(name))
    return {
        2 * place + 1
        for place, digits in enumerate(DIGITS.finditer(name))
        if any(clock.start() <= digits.start() < clock.end() for clock in clocks)
    }


def _signs(texts: Sequence[str], digits: Sequence[str], is_first: bool) -> list[int]:
    """The signs of the numbers after these texts.

    A dash that all names have after a word only parts them.
    """
    dashes = [len(text) - len(text.rstrip("-")) for text in texts]
    if min(dashes) < max(dashes):
        return [-1 if count == max(dashes) else 1 for count in dashes]
    before = texts[0].removesuffix("-")
    follows_a_separator = before.endswith(("_", "-", "=", "(")) or (is_first and not before)
    is_phantoms = texts[0].endswith(BEFORE_TRIGGER) and all(
        len(each) == len("000001") and int(each) for each in digits
    )
    return [-1 if dashes[0] and (follows_a_separator or is_phantoms) else 1] * len(texts)


def _names_a_time(before: str, wholes: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether digits after a dot are a fraction of a time, although they never pass a whole.

    They are after a word for time, or after a lone 0 if they leap as no counter does.
    """
    counts = sorted(map(int, parts))
    if len(set(counts)) == 1 or CAMERA_WORD.search(before):
        return False
    leaps = set(wholes) == {"0"} and not before[-1:].isalpha() and usual_step(counts) > 1
    return leaps or bool(TIME_WORD.search(before))


def _are_decimals(
    decimals: Sequence[Fraction],
    wholes: Sequence[Value],
    signs: Sequence[int],
    parts: Sequence[str],
    paths: Sequence[Path],
) -> bool:
    """Whether digits after a dot are a fraction, as in t_0.95, and no counter, as in cam1.10001."""
    counts = [int(part) for part in parts]
    if len(set(counts)) == 1:
        return False
    if min(signs) < 0:
        return True
    same_width = len(set(map(len, parts))) == 1
    if len(set(wholes)) > 1:
        # A fraction starts again at each whole number, and a counter goes on.
        in_order = [count for _, count in sorted(zip(wholes, counts))]
        goes_on = all(a < b for a, b in itertools.pairwise(in_order))
        return not (goes_on and NameField(counts, in_clock=False).counts)
    if same_width:
        return False
    everything = range(len(parts))
    if len(set(decimals)) < len(decimals):  # such as 1 and 10
        return False
    if len(set(counts)) < len(counts):  # such as 05 and 5
        return True
    even = [len(set(np.diff(np.array(sorted(each), object)))) == 1 for each in (decimals, counts)]
    if even[0] != even[1]:
        return even[0]
    if sorted(everything, key=decimals.__getitem__) != sorted(everything, key=counts.__getitem__):
        if NameField(counts, in_clock=False).counts:
            return False
        raise _ambiguous(paths, "the digits after the dot may be a fraction or a counter")
    return False


def _ambiguous(paths: Sequence[Path], cause: str) -> BadFile:
    return BadFile(
        f"the order of {paths[0]}, {paths[1].name} and the others there is ambiguous: {cause}. "
        "Rename them, or list them in the order of time in a text file, and give that"
    )

"""Helpers for lists of lists that are stored end to end."""

from collections.abc import Iterator

import numpy as np

from ...checks import Array


def spread(firsts: Array, ends: Array) -> tuple[Array, Array]:
    """Every value of every range [first, end), with the index of its range before it."""
    lengths = np.maximum(ends - firsts, 0)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) + np.repeat(
        firsts - (lengths.cumsum() - lengths), lengths
    )


def changes(values: Array) -> Array:
    """Where a non-negative value differs from the one before it."""
    return np.diff(values, prepend=-1) != 0


def batches(lengths: Array, most: int) -> Iterator[slice]:
    """Slices of the lists whose lengths add up to ``most`` or less, or single lists that are
    longer.
    """
    totals = np.append(0, lengths.cumsum())
    first = 0
    while first < len(lengths):
        end = max(first + 1, int(totals.searchsorted(totals[first] + most, side="right")) - 1)
        yield slice(first, end)
        first = end

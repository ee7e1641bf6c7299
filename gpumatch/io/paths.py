"""Paths as users give them."""

import os
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


def as_paths(given: Paths) -> list[Path]:
    """One path or several, as a list that is not empty."""
    paths = (
        [Path(given)] if isinstance(given, str | os.PathLike) else [Path(each) for each in given]
    )
    if not paths:
        raise ValueError("the list of files is empty")
    return paths

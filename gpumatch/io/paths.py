"""Paths as users give them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


def names_files(given: object) -> bool:
    """Whether an argument is a path, or several. An array or a user's sequence is not read."""
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(each, str | os.PathLike) for each in given)
    return isinstance(given, str | os.PathLike)


def check_picture(path: Path) -> Path:
    """Refuse at once an extension that Matplotlib would only refuse after the work."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"{path}: a picture needs one of the extensions .png, .pdf, .svg and .jpg")
    return path


def as_paths(given: Any) -> list[Path]:
    """One path or several, as a list that is not empty."""
    paths = (
        [Path(given)] if isinstance(given, str | os.PathLike) else [Path(each) for each in given]
    )
    if not paths:
        raise ValueError("the list of files is empty")
    return paths

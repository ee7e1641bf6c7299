"""Finds files in an experiment's folder by names that another machine wrote."""

import os
import re
from collections.abc import Iterator, KeysView
from pathlib import Path

from ..errors import BadFile
from .content import natural_key

BACKUP = re.compile(
    r"^[.#~]|~$|(?<![a-z])(bak|bck|backup|old|orig|copy|tmp|temp|swp|unused)(?![a-z])|\(\d+\)", re.I
)


class Folder:
    """An experiment's. Its listings are kept, since a folder of images can be huge."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, dict[str, None]] = {}  # in order, and quick to look in

    def names(self, folder: Path) -> KeysView[str]:
        """The entries of any folder, in natural order. There are none if it is no folder."""
        if folder not in self._listings:
            names = os.listdir(folder) if os.path.isdir(folder) else []
            self._listings[folder] = dict.fromkeys(sorted(names, key=natural_key))
        return self._listings[folder].keys()

    def current(self, pattern: str) -> list[Path]:
        """The root's entries with such a name, in any case.

        Backups count only if there is nothing else.
        """
        names = [
            name
            for name in self.names(self.root)
            if re.fullmatch(pattern, name, re.I) and name[0] != "."
        ]
        return [
            self.root / name
            for name in [name for name in names if not BACKUP.search(name)] or names
        ]

    def entry(self, folder: Path, name: str) -> Path | None:
        """A folder's entry of this name, in the same letter case if possible, or else in any."""
        if name == ".." or name in self.names(folder):
            return folder / name
        alike = [each for each in self.names(folder) if each.casefold() == name.casefold()]
        if len(alike) > 1:
            raise BadFile(
                f"{folder} has no {name}, but both {alike[0]} and {alike[1]}; rename the right one"
            )
        return folder / alike[0] if alike else None

    def _descend(self, folder: Path | None, parts: list[str]) -> Path | None:
        for part in parts:
            folder = folder and self.entry(folder, part)
        return folder

    def places(self, written: str) -> Iterator[tuple[Path, str]]:
        """Each folder that a written path may mean, likeliest first, and the path's last part.

        A copy of an experiment should read its own files, so a path's end is sought inside it
        before all else.
        """
        *parts, name = re.split(r"[\\/]", written)
        anchor = Path(written).anchor  # a root or a drive, if this system reads it as one
        parts = [part for part in parts if part not in ("", ".")]
        inside = [(self.root, parts[first:]) for first in range(len(parts))]
        outside = [(self.root.resolve().parent, parts)] if parts else []
        if anchor:
            outside = [(Path(anchor), list(Path(written.replace("\\", "/")).parts[1:-1]))]
        for start, steps in [*inside, (self.root, []), *outside]:
            if (folder := self._descend(start, steps)) and os.path.isdir(folder):
                yield folder, name

    def find(self, written: str) -> Path | None:
        """The file that a written path most likely means, if there is one."""
        found = (self.entry(folder, name) for folder, name in self.places(written))
        return next((path for path in found if path and path.is_file()), None)

    def require(self, written: str, named_in: Path) -> Path:
        """Find a path, or raise an error that blames the file in which it was written."""
        if not (path := self.find(written)):
            raise BadFile(f"{named_in} names {written[:200]!r}, which is not in {self.root}")
        return path

    def numbered(self, folder: Path, before: str, after: str, digits: int = 1) -> dict[int, Path]:
        """The files named ``before``, a frame's number, ``after``.

        One with the usual padding wins over others.
        """
        pattern = re.compile(f"{re.escape(before)}([0-9]{{1,15}}){re.escape(after)}", re.I)
        rivals: dict[int, list[str]] = {}
        for name in self.names(folder):
            if parts := pattern.fullmatch(name):
                rivals.setdefault(int(parts[1]), []).append(name)
        for number, names in rivals.items():
            if (usual := f"{before}{number:0{digits}}{after}") in names:
                names[:] = [usual]
            if len(names) > 1:
                raise BadFile(
                    f"{folder} has both {names[0]} and {names[1]} for frame {number}; remove one"
                )
        return {number: folder / names[0] for number, names in rivals.items()}

    def relative(self, path: Path) -> str:
        """A path from the root, for messages and for other programs."""
        try:
            return Path(os.path.relpath(path, self.root)).as_posix()
        except ValueError:  # it is on another drive
            return path.as_posix()

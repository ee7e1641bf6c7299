"""The life of an output.

Frames go to a journal in ``<output>.partial``; the output appears only when whole.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import GpumatchError
from ..interrupts import held
from ..io import atomic
from ..io.results import vtk_matches
from ..io.results.columns import OutputLayout
from ..matches import Matches
from . import checksums
from .journal import VERSION, Entry, Journal
from .lock import BEAT, LockFile

EXTENSIONS = {".csv": "csv", ".h5": "hdf5", ".hdf5": "hdf5", ".myptv": "myptv", ".pvd": "vtk"}
FORMATS = ("csv", "hdf5", "myptv", "vtk", "openptv")

# Begins the names of temporary folders; unfinished runs of every release have it.
TEMPORARY = "draft"

Writer = Callable[[Path, Iterable[Matches], OutputLayout], None]


def file_writer(format_name: str) -> Writer:
    """The function that writes a format, which is imported only now."""
    if format_name == "hdf5":
        from ..io.results.hdf5_matches import write

        return write
    if format_name == "vtk":
        return vtk_matches.write
    from ..io.results import text_matches

    return text_matches.write_csv if format_name == "csv" else text_matches.write_myptv


class Output:
    """Call ``is_complete``, ``open``, ``begin``, ``append`` for each frame, ``publish``, and always
    ``close``.
    """

    def __init__(
        self, path: Path, format_name: str | None, *, resume: bool, overwrite: bool
    ) -> None:
        self.format = format_name or EXTENSIONS.get(path.suffix.lower(), "")
        if not self.format:
            raise ValueError(
                f"{path}: use one of the extensions {', '.join(EXTENSIONS)}, or give --format"
            )
        self._is_folder = self.format == "openptv"
        if path.exists() and not (path.is_dir() if self._is_folder else path.is_file()):
            raise GpumatchError(
                f"{path} must be {'a folder' if self._is_folder else 'a regular file'} for this "
                "format"
            )
        self.path = path.resolve() if path.is_symlink() or self._is_folder else path
        self.folder = self.path.with_name(self.path.name + ".partial")
        self.inputs: list[int] = []  # a digest of each frame that went in; only HDF5 keeps them
        # Exists once this run has begun to put its output in place.
        self._marker = self.folder / "publishing"
        self._resume = resume
        self._overwrite = overwrite
        self._journal: Journal | None = None
        self._lock: LockFile | None = None
        self._checked = time.monotonic()
        if not resume:
            self._protect()

    def _exists(self) -> bool:
        return self.path.exists() and not (self._is_folder and not any(self.path.iterdir()))

    def _protect(self) -> None:
        """Refuse to replace what is there, unless that was asked for or is this run's own."""
        allowed = self._overwrite or (self._resume and self._marker.exists())
        if self._exists():
            if self._is_folder and not checksums.read(self.path):
                raise GpumatchError(
                    f"{self.path} exists, and gpumatch did not make it; name a new folder"
                )
            atomic.protect(self.path, allowed)
        if self.format == "vtk":
            atomic.protect(vtk_matches.frame_folder(self.path), allowed)

    def is_complete(self, run: checksums.Run, inputs: Callable[[], Iterable[int]]) -> bool:
        """Whether ``--resume`` has nothing left to do. ``run`` is all that decides the result."""
        self._run = json.loads(json.dumps(run | {"format": self.format}))
        if not (self._resume and self._exists()) or (self.folder / "journal").exists():
            return False
        if checksums.is_result(self._run, self.path, inputs):
            if self.folder.exists():
                self._lock = LockFile(self.folder / "owner", self.folder)
            return True
        if self._overwrite:
            return False
        raise GpumatchError(
            f"{self.path} exists, but is not the result of this input and these settings, or not "
            "all of it is there; pass --overwrite to replace it"
        )

    def open(self) -> dict[str, Any] | None:
        """Take the place. If a run is resumed, returns what it had chosen for itself."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with held():
            self._lock = LockFile(self.folder / "owner", self.folder)
            self._journal = Journal(self.folder / "journal")
        header = self._journal.header()
        changes = self._changes(header) if header else ""
        self._continues = bool(
            header and self._resume and (not changes or self._journal.has_frames())
        )
        if header and self._continues:
            if changes:
                raise GpumatchError(
                    f"cannot resume {self.path}: {changes}. To start again, pass only --overwrite"
                )
            self._overwrite |= header["overwrite"]
        elif header and not self._overwrite and self._journal.has_frames():
            cure = f", but {changes}; pass" if changes else "; pass --resume, or"
            raise GpumatchError(
                f"{self.folder} holds an unfinished run{cure} --overwrite to start again"
            )
        else:
            self._marker.unlink(missing_ok=True)
        self._protect()
        return header.get("chosen", {}) if header and self._continues else None

    def _changes(self, header: dict[str, Any]) -> str:
        """How this run differs from the one in a journal's header, or ""."""
        if header["version"] > VERSION:
            return "a newer gpumatch wrote it"
        before = header["run"]
        changes = []
        for name in self._run | before:
            if before.get(name) == self._run.get(name):
                continue
            if name in ("input", "correction", "optics"):
                changes.append(f"the {name} changed")
            else:
                changes.append(f"{name} changed from {before.get(name)} to {self._run.get(name)}")
        return "; ".join(changes)

    def begin(
        self, numbers: Sequence[int], layout: OutputLayout, chosen: dict[str, Any], write: Writer
    ) -> None:
        """Start the journal, or keep its sound part if the run is resumed."""
        assert self._journal
        self._layout = layout
        self._write = write
        if self._continues:
            self._journal.keep_sound_part(numbers)
        else:
            self._journal.restart(
                {"run": self._run, "overwrite": self._overwrite, "chosen": chosen}
            )

    def entries(self) -> Iterator[Entry]:
        """The frames in the journal."""
        assert self._journal
        return self._journal.entries(self._layout)

    def append(self, entry: Entry) -> None:
        """Add a finished frame to the journal."""
        assert self._journal and self._lock
        if time.monotonic() > self._checked + BEAT:
            self._lock.check()
            self._checked = time.monotonic()
        self._journal.append(entry)

    def can_resume(self) -> bool:
        """Whether the journal is this run's, and holds any frame."""
        return bool(
            self._lock and self._lock.is_held() and self._journal and self._journal.has_frames()
        )

    def drop_frames(self) -> None:
        """Empty the journal, since its frames may be wrong."""
        if self._journal and self.can_resume():
            self._journal.restart({"run": self._run, "overwrite": self._overwrite})

    def _write_temporary(self, name: str, layout: OutputLayout) -> Path:
        """Write the frames so far in the output's format, into a new folder."""
        assert self._lock
        self._lock.check()
        self._remove(f"{TEMPORARY}*")
        # A run that only slept may yet wake up, and write to the usual folder.
        suffix = f"-{self._lock.token}" if self._lock.contested else ""
        temporary = self.folder / (TEMPORARY + suffix) / name
        temporary.parent.mkdir()
        try:
            self._write(temporary, (entry.matches for entry in self.entries()), layout)
            for file in temporary.parent.rglob("*"):
                atomic.sync(file)
        except BaseException:
            if self._lock.is_held():
                self._remove(f"{TEMPORARY}*")
            raise
        return temporary

    def export_earlier_frames(self) -> Path:
        """After a frame has failed, give the frames before it a form that other programs read."""
        temporary = self._write_temporary("unfinished" + self.path.suffix, self._layout)
        self._remove("earlier_frames")
        return temporary.parent.rename(self.folder / "earlier_frames") / temporary.name

    def publish(self) -> None:
        """Write the output from the journal, and put it in its place at one stroke."""
        assert self._lock and self._journal
        layout = self._layout
        if self.format == "hdf5":
            frames = (entry.matches for entry in self.entries())
            layout = replace(
                layout, checksum=checksums.inner_checksum(self._run, self.inputs, frames)
            )
        temporary = self._write_temporary(self.path.name, layout)
        checksums.write(self._run, temporary, self.path)
        self._lock.check()
        self._protect()
        self._marker.write_bytes(b"")
        if self.format == "vtk":  # the index goes first and comes back last
            self.path.unlink(missing_ok=True)
            folder = vtk_matches.frame_folder(self.path)
            folder.mkdir(exist_ok=True)
            for old in folder.glob(vtk_matches.FRAME_FILES):
                old.unlink()
            for new in list(vtk_matches.frame_folder(temporary).iterdir()):
                shutil.move(new, folder / new.name)
        elif self._is_folder and self.path.exists():
            self.path.rename(self.folder / f"{TEMPORARY}-replaced")
        with held():
            temporary.replace(self.path)
            atomic.sync(self.path.parent)
            self._journal.close()  # SMB does not remove an open file
            self._journal = None
            (self.folder / "journal").unlink()

    def close(self) -> None:
        """Leave the folder only if it holds work, or another run has it."""
        with held():
            ours = bool(self._lock and self._lock.is_held())
            holds_work = ours and (
                self._journal.has_frames() if self._journal else (self.folder / "journal").exists()
            )
            if self._journal:
                self._journal.close()
            if ours and not holds_work:
                for name in ("journal", "publishing"):
                    (self.folder / name).unlink(missing_ok=True)
                self._remove(f"{TEMPORARY}*")
                self._remove("earlier_frames")
            if self._lock:
                self._lock.release()
                with suppress(OSError):
                    self.folder.rmdir()
            self._journal = self._lock = None

    def _remove(self, pattern: str) -> None:
        for folder in list(self.folder.glob(pattern)):
            shutil.rmtree(folder, ignore_errors=True)

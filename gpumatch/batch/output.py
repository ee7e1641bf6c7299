"""The life of an output.

Frames go to a journal in ``<output>.partial``; the output appears only when whole.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import GpumatchError
from ..interrupts import held
from ..io import atomic
from ..io.results import vtk_matches
from ..io.results.output_formats import OutputFormat
from . import checksums
from .journal import VERSION, Journal
from .lock import BEAT, LockFile

# Begins the names of temporary folders; unfinished runs of every release have it.
TEMPORARY = "draft"

Writer = Callable[[Path], None]  # of all that is finished


class Output:
    """Call ``is_complete``, ``open``, ``begin``, ``append`` for each frame, ``publish``, and always
    ``close``.
    """

    def __init__(
        self, path: Path, output_format: OutputFormat, *, resume: bool, overwrite: bool
    ) -> None:
        self.format = output_format
        self._is_folder = output_format.is_folder
        self._has_frame_files = output_format.label == "vtk"
        if path.exists() and not (path.is_dir() if self._is_folder else path.is_file()):
            raise GpumatchError(
                f"{path} must be {'a folder' if self._is_folder else 'a regular file'} for this "
                "format"
            )
        self.path = path.resolve() if path.is_symlink() or self._is_folder else path
        self.folder = self.path.with_name(self.path.name + ".partial")
        # Exists once this run has begun to put its output in place.
        self._marker = self.folder / "publishing"
        self.resume = resume
        self.overwrite = overwrite
        self._journal: Journal | None = None
        self._lock: LockFile | None = None
        self._checked = time.monotonic()
        if not resume:
            self._protect()

    def _exists(self) -> bool:
        return self.path.exists() and not (self._is_folder and not any(self.path.iterdir()))

    def _protect(self) -> None:
        """Refuse to replace what is there, unless that was asked for or is this run's own."""
        allowed = self.overwrite or (self.resume and self._marker.exists())
        if self._exists():
            if self._is_folder and not checksums.read(self.path):
                raise GpumatchError(
                    f"{self.path} exists, and gpumatch did not make it; name a new folder"
                )
            atomic.protect(self.path, allowed)
        if self._has_frame_files:
            atomic.protect(vtk_matches.frame_folder(self.path), allowed)

    def is_complete(self, run: checksums.Run, is_copy: checksums.CopyCheck) -> bool:
        """Whether ``--resume`` has nothing left to do. ``run`` is all that decides the result."""
        self.run = json.loads(json.dumps(run | {"format": self.format.label}))
        if not (self.resume and self._exists()) or (self.folder / "journal").exists():
            return False
        if checksums.is_result(self.run, self.path, is_copy):
            if self.folder.exists():
                self._lock = LockFile(self.folder / "owner", self.folder)
            return True
        if self.overwrite:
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
            header and self.resume and (not changes or self._journal.has_frames())
        )
        if header and self._continues:
            if changes:
                raise GpumatchError(
                    f"cannot resume {self.path}: {changes}. To start again, pass only --overwrite"
                )
            self.overwrite |= header["overwrite"]
        elif header and not self.overwrite and self._journal.has_frames():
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
        for name in self.run | before:
            if before.get(name) == self.run.get(name):
                continue
            if name in ("input", "correction", "optics"):
                changes.append(f"the {name} changed")
            else:
                changes.append(f"{name} changed from {before.get(name)} to {self.run.get(name)}")
        return "; ".join(changes)

    def begin(self, numbers: Sequence[int], chosen: dict[str, Any]) -> None:
        """Start the journal, or keep its sound part if the run is resumed."""
        assert self._journal
        if self._continues:
            self._journal.keep_sound_part(numbers)
        else:
            self._journal.restart({"run": self.run, "overwrite": self.overwrite, "chosen": chosen})

    def entries(self) -> Iterator[bytes]:
        """The frames in the journal."""
        assert self._journal
        return self._journal.entries()

    def append(self, record: bytes) -> None:
        """Add a finished frame to the journal."""
        assert self._journal and self._lock
        if time.monotonic() > self._checked + BEAT:
            self._lock.check()
            self._checked = time.monotonic()
        self._journal.append(record)

    def can_resume(self) -> bool:
        """Whether the journal is this run's, and holds any frame."""
        return bool(
            self._lock and self._lock.is_held() and self._journal and self._journal.has_frames()
        )

    def drop_frames(self) -> None:
        """Empty the journal, since its frames may be wrong."""
        if self._journal and self.can_resume():
            self._journal.restart({"run": self.run, "overwrite": self.overwrite})

    def _write_temporary(self, name: str, write: Writer) -> Path:
        """Write the frames so far in the output's format, into a new folder."""
        assert self._lock
        self._lock.check()
        self._remove(f"{TEMPORARY}*")
        # A run that only slept may yet wake up, and write to the usual folder.
        suffix = f"-{self._lock.token}" if self._lock.contested else ""
        temporary = self.folder / (TEMPORARY + suffix) / name
        temporary.parent.mkdir()
        try:
            with atomic.naming(self.path, temporary):
                write(temporary)
                for file in temporary.parent.rglob("*"):
                    atomic.sync(file)
        except BaseException:
            if self._lock.is_held():
                self._remove(f"{TEMPORARY}*")
            raise
        return temporary

    def export_earlier_frames(self, write: Writer) -> Path:
        """After a frame has failed, give the frames before it a form that other programs read."""
        temporary = self._write_temporary("unfinished" + self.path.suffix, write)
        self._remove("earlier_frames")
        return temporary.parent.rename(self.folder / "earlier_frames") / temporary.name

    def publish(self, write: Writer) -> None:
        """Write the output from the journal, and put it in its place at one stroke."""
        assert self._lock and self._journal
        temporary = self._write_temporary(self.path.name, write)
        checksums.write(self.run, temporary, self.path)
        self._lock.check()
        self._protect()
        self._marker.write_bytes(b"")
        if self._has_frame_files:  # the index goes first and comes back last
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

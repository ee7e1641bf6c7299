"""The life of an output. Frames go to a journal in ``<output>.partial``; the output appears only when whole."""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import GpumatchError
from ..io import hdf5_matches, text_matches, vtk_matches
from ..io.columns import Layout
from .journal import Entry, Journal

WRITERS = {
    "csv": text_matches.write_csv,
    "hdf5": hdf5_matches.write,
    "myptv": text_matches.write_myptv,
    "vtk": vtk_matches.write,
}
EXTENSIONS = {".csv": "csv", ".h5": "hdf5", ".hdf5": "hdf5", ".myptv": "myptv", ".pvd": "vtk"}
JOURNAL_VERSION = 1
RECEIPT = "user.gpumatch"  # the extended attribute that tells which run made a finished output


def checksum(path: Path) -> str:
    crc = size = 0
    with open(path, "rb") as file:
        while chunk := file.read(2**22):
            crc, size = zlib.crc32(chunk, crc), size + len(chunk)
    return f"{size}:{crc:08x}"


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Output:
    def __init__(self, path: Path, format_name: str | None, *, resume: bool, overwrite: bool) -> None:
        self.format = format_name or EXTENSIONS.get(path.suffix.lower(), "")
        if not self.format:
            raise ValueError(f"{path}: use one of the extensions {', '.join(EXTENSIONS)}, or give --format")
        if path.exists() and not path.is_file():
            raise GpumatchError(f"{path} is a folder or a device; the output must be a regular file")
        self.path = path.resolve() if path.is_symlink() else path
        self.folder = self.path.with_name(self.path.name + ".partial")
        self._resume, self._overwrite = resume, overwrite
        self._journal: Journal | None = None
        if not resume:
            self._protect()

    def _targets(self) -> list[Path]:
        return [self.path, vtk_matches.frame_folder(self.path)] if self.format == "vtk" else [self.path]

    def _protect(self) -> None:
        for target in self._targets():
            if target.exists() and not self._overwrite and not (self._resume and self._marker.exists()):
                raise GpumatchError(f"{target} exists; pass --overwrite to replace it")

    @property
    def _marker(self) -> Path:
        """Exists once this run has begun to put its output in place."""
        return self.folder / "publishing"

    def open(self, run: dict[str, Any], layout: Layout) -> bool:
        """Start or resume. ``run`` is all that decides the result. Returns False if nothing is left to do."""
        self._run, self._layout = json.loads(json.dumps(run | {"format": self.format})), layout
        if self._resume and self.path.exists() and not self._overwrite and not (self.folder / "journal").exists():
            if self._read_receipt() != self._receipt(self.path):
                raise GpumatchError(
                    f"{self.path} exists, but is not the result of this input and these settings; "
                    "pass --overwrite to replace it"
                )
            self._remove_folder()
            return False
        self.folder.mkdir(parents=True, exist_ok=True)
        self._journal = Journal(self.folder / "journal")
        header = self._journal.header()
        if header and self._resume:
            self._check_same(header)
            self._overwrite |= header["overwrite"]
            self._journal.cut_torn_end()
        elif header and not self._overwrite and self._journal.has_frames():
            raise GpumatchError(f"{self.folder} holds an unfinished run; pass --resume, or --overwrite to start again")
        else:
            self._marker.unlink(missing_ok=True)
            self._journal.restart({"version": JOURNAL_VERSION, "run": self._run, "overwrite": self._overwrite})
        self._protect()
        return True

    def _check_same(self, header: dict[str, Any]) -> None:
        if header["version"] > JOURNAL_VERSION:
            raise GpumatchError(f"{self.folder} was written by a newer gpumatch; update to resume it")
        before = header["run"]
        changes = [
            "the input changed" if name == "input" else f"{name} changed from {before.get(name)} to {value}"
            for name, value in self._run.items()
            if before.get(name) != value
        ]
        if changes:
            raise GpumatchError(
                f"cannot resume {self.path}: {'; '.join(changes)}. To start again, pass --overwrite without --resume"
            )

    def entries(self) -> Iterator[Entry]:
        return self._journal.entries(self._layout) if self._journal else iter(())

    def append(self, entry: Entry) -> None:
        assert self._journal
        self._journal.append(entry)

    def _draft(self, name: str) -> Path:
        """Write the frames so far in the output's format, into a new folder."""
        shutil.rmtree(self.folder / "draft", ignore_errors=True)
        (self.folder / "draft").mkdir()
        draft = self.folder / "draft" / name
        try:
            WRITERS[self.format](draft, (entry.matches for entry in self.entries()), self._layout)
            for file in draft.parent.rglob("*"):
                _sync(file)
        except BaseException:
            shutil.rmtree(draft.parent, ignore_errors=True)
            raise
        return draft

    def export_earlier_frames(self) -> Path:
        """After a frame has failed, give the frames before it a form that other programs read."""
        draft = self._draft("unfinished" + self.path.suffix)
        shutil.rmtree(self.folder / "earlier_frames", ignore_errors=True)
        return draft.parent.rename(self.folder / "earlier_frames") / draft.name

    def publish(self) -> None:
        draft = self._draft(self.path.name)
        self._protect()
        self._marker.touch()
        if self.format == "vtk":  # the index goes first and comes back last
            self.path.unlink(missing_ok=True)
            frames = vtk_matches.frame_folder(self.path)
            frames.mkdir(exist_ok=True)
            for old in frames.glob(vtk_matches.FRAME_FILES):
                old.unlink()
            for new in list(vtk_matches.frame_folder(draft).iterdir()):
                shutil.move(new, frames / new.name)
        self._write_receipt(draft)
        draft.replace(self.path)
        with suppress(OSError):  # not every file system can do this
            _sync(self.path.parent)
        (self.folder / "journal").unlink()
        self.close()

    def close(self) -> None:
        """Leave the folder only if it holds work."""
        if self._journal:
            worth_keeping = (self.folder / "journal").exists() and self._journal.has_frames()
            self._journal.close()
            self._journal = None
            if not worth_keeping:
                self._remove_folder()

    def _remove_folder(self) -> None:
        for name in ("journal", "publishing"):
            (self.folder / name).unlink(missing_ok=True)
        for name in ("draft", "earlier_frames"):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        with suppress(OSError):
            self.folder.rmdir()

    def _receipt(self, file: Path) -> bytes:
        return (
            hashlib.sha256(json.dumps([self._run, file.stat().st_size], sort_keys=True).encode()).hexdigest().encode()
        )

    @property
    def _receipt_file(self) -> Path:
        """Stands in for the extended attribute where there are none."""
        return self.path.with_name(f".{self.path.name}.done")

    def _write_receipt(self, draft: Path) -> None:
        try:
            os.setxattr(draft, RECEIPT, self._receipt(draft))
        except (OSError, AttributeError):
            self._receipt_file.write_bytes(self._receipt(draft))

    def _read_receipt(self) -> bytes | None:
        with suppress(OSError, AttributeError):
            return os.getxattr(self.path, RECEIPT)
        return self._receipt_file.read_bytes() if self._receipt_file.exists() else None

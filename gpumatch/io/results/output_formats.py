"""The table of the formats in which results are written."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

ResultKind = Literal["matches", "tracks"]


@dataclass(frozen=True)
class OutputFormat:
    """One format, for one kind of result."""

    result: ResultKind
    name: str
    extensions: tuple[str, ...]  # a format without any is a folder
    writer: str | None  # its module here, and its function; None if it needs an experiment

    @property
    def is_folder(self) -> bool:
        return not self.extensions

    @property
    def label(self) -> str:
        """The name by which every release's journals and checksums know the format."""
        is_plain = self.result == "matches" or self.is_folder
        return self.name if is_plain else f"tracks as {self.name}"

    @property
    def write(self) -> Callable[..., None]:
        """The function of a path, the results and their layout. It is imported only now."""
        if not self.writer:
            raise ValueError(
                f"matches in the format {self.name} need their experiment's targets, so only "
                "matching an OpenPTV or PyPTV experiment writes them"
            )
        module, _, function = self.writer.partition(".")
        return getattr(importlib.import_module(f".{module}", __package__), function)


OUTPUT_FORMATS = (
    OutputFormat("matches", "csv", (".csv",), "text_matches.write_csv"),
    OutputFormat("matches", "hdf5", (".h5", ".hdf5"), "hdf5_matches.write"),
    OutputFormat("matches", "myptv", (".myptv",), "text_matches.write_myptv"),
    OutputFormat("matches", "vtk", (".pvd",), "vtk_matches.write"),
    OutputFormat("matches", "openptv", (), None),
    OutputFormat("tracks", "hdf5", (".h5", ".hdf5"), "hdf5_tracks.write"),
    OutputFormat("tracks", "csv", (".csv",), "text_tracks.write_csv"),
    OutputFormat("tracks", "vtk", (".vtp",), "vtk_tracks.write"),
    OutputFormat("tracks", "myptv", (".myptv",), "text_tracks.write_myptv"),
    OutputFormat("tracks", "openptv", (), "text_tracks.write_openptv"),
)
FORMAT_NAMES = tuple(dict.fromkeys(each.name for each in OUTPUT_FORMATS))


def output_format(result: ResultKind, path: Path, name: str | None) -> OutputFormat:
    """The format of this name, or else the one that a path's extension stands for."""
    if name not in (None, *FORMAT_NAMES):
        raise ValueError(f"format must be one of {FORMAT_NAMES}, not {name!r}")
    formats = [each for each in OUTPUT_FORMATS if each.result == result]
    for each in formats:
        if each.name == name or (name is None and path.suffix.lower() in each.extensions):
            return each
    extensions = ", ".join(extension for each in formats for extension in each.extensions)
    raise ValueError(f"{path}: use one of the extensions {extensions}, or give --format")

"""Writes a new experiment's folder, on which OpenPTV's tracker runs as it is."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...errors import GpumatchError
from ...matches import Matches
from ..results.columns import OutputLayout
from ..text import read_lines, read_yaml
from .openptv import NO_DISTORTION, PLACEHOLDER, OpenPtv, target_lines
from .openptv_parameters import par_words

TRACKER_CAMERAS = 4
MOST_PER_FRAME = 20_000  # the tracker's fixed buffers, which it does not check
TARGET = "{:4d} {:>9} {:>9} {:>5} {:>5} {:>5} {:>5} {:5d}\n"

SHORTEST_LINE = 15  # bytes of a target, so that a smaller file need not be counted
EMPTY_FRAMES = 1000  # that may be written to fill gaps, and so many more for each real one
EMPTY_PER_FRAME = 10
LARGEST_IN_METRES = 5  # coordinates within this are taken to be in metres


class TrackerFolder:
    """Refuses at once what the tracker cannot hold."""

    def __init__(self, source: OpenPtv, numbers: Sequence[int], matches_per_ray: int) -> None:
        self._source = source
        self._first = numbers[0]
        self._last = numbers[-1]
        if len(source.cameras) > TRACKER_CAMERAS:
            raise GpumatchError(
                f"OpenPTV's tracker holds {TRACKER_CAMERAS} cameras, not {len(source.cameras)}"
            )
        if matches_per_ray > 1:
            raise GpumatchError(
                "OpenPTV's tracker lets a target serve one match: leave out --max-matches-per-ray"
            )
        if self._last - self._first > EMPTY_FRAMES + EMPTY_PER_FRAME * len(numbers):
            raise GpumatchError(
                f"OpenPTV's tracker needs every frame, but only {len(numbers)} of {self._first} "
                f"to {self._last} exist"
            )
        for path in (
            each.files[number]
            for each in source.targets
            for number in numbers
            if number in each.files
        ):
            if (
                path.stat().st_size > SHORTEST_LINE * MOST_PER_FRAME
                and (count := len(target_lines(path))) > MOST_PER_FRAME
            ):
                raise GpumatchError(
                    f"{path} has {count} targets, but OpenPTV's tracker holds {MOST_PER_FRAME}"
                )
        self._calibrations = self._inside(
            [ori.with_suffix("") for ori, _ in source.calibrations], "cal/cam{}.tif"
        )
        self._bases = self._inside(
            [each.folder / (each.prefix + "_") for each in source.targets], "img/cam{}._"
        )
        self._bases = [name[:-1] for name in self._bases]
        if source.parameters.is_yaml:  # PyPTV looks for no other names
            self._bases = [
                (Path(name + "_").parent / f"cam{number}.").as_posix()
                for number, name in enumerate(self._bases, 1)
            ]

    def _inside(self, paths: list[Path], usual: str) -> list[str]:
        """The source's relative names, unless they lead out of the folder or OpenPTV cannot read
        them.
        """
        names = [self._source.folder.relative(path) for path in paths]
        if any(name.startswith("../") or len(name.split()) > 1 for name in names):
            return [usual.format(number) for number in range(1, len(names) + 1)]
        return names

    def write(self, folder: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
        """The calibration, the parameters and every frame, empty ones included."""
        for name in ("res/", *self._calibrations, *self._bases):
            (folder / (name + "_")).parent.mkdir(parents=True, exist_ok=True)
        for name, (orientation, distortion) in zip(self._calibrations, self._source.calibrations):
            _copy_text(orientation, folder / f"{name}.ori")
            if distortion:
                _copy_text(distortion, folder / f"{name}.addpar")
            else:
                _write(folder / f"{name}.addpar", " ".join(map(str, NO_DISTORTION)) + "\n")
        (self._write_yaml if self._source.parameters.is_yaml else self._write_pars)(folder)
        expected = self._first
        for matches in frames:
            for number in range(expected, matches.frame + 1):
                count = len(matches) if number == matches.frame else 0
                self._write_frame(folder, number, matches.points[:count], matches.ids[:count])
            expected = matches.frame + 1

    def _write_frame(self, folder: Path, number: int, points: np.ndarray, ids: np.ndarray) -> None:
        """Write a frame's targets, sorted by row as the tracker needs, and its ``rt_is``."""
        if len(points) > MOST_PER_FRAME:
            raise GpumatchError(
                f"frame {number} has {len(points)} matches, but OpenPTV's tracker holds "
                f"{MOST_PER_FRAME}"
            )
        places = np.full((len(points), TRACKER_CAMERAS), -1)
        for camera, (targets, base) in enumerate(zip(self._source.targets, self._bases)):
            lines = target_lines(targets.files[number]) if number in targets.files else []
            rows = [line.replace(",", " ").split()[1:7] for _, line in lines]
            pixels = np.array([row[:2] for row in rows], float).reshape(-1, 2)
            order = [
                row for row in pixels[:, 1].argsort(kind="stable") if np.isfinite(pixels[row]).all()
            ]
            new_place, user = np.full((2, len(rows) + 1), -1)  # the last is for the id -1
            new_place[order] = np.arange(len(order))
            user[ids[:, camera]] = np.arange(len(ids))
            places[:, camera] = new_place[ids[:, camera]]
            text = "".join(
                TARGET.format(place, *rows[row], user[row]) for place, row in enumerate(order)
            )
            # The C library leaves out a 0.
            for name in {f"{number:04}", f"{number:04}" if number else ""}:
                _write(folder / f"{base}{name}_targets", f"{len(order)}\n{text}")
        # Three decimals are OpenPTV's habit, which would ruin a calibration in metres.
        in_metres = len(points) and np.abs(points).max() <= LARGEST_IN_METRES
        digits = 6 if in_metres else 3
        with open(folder / f"res/rt_is.{number}", "w", newline="\n") as file:
            file.write(f"{len(points)}\n")
            np.savetxt(
                file,
                np.column_stack([np.arange(len(points)) + 1, points, places]),
                "%4d" + f" %9.{digits}f" * 3 + " %4d" * 4,
            )

    def _write_pars(self, folder: Path) -> None:
        """Copy the ``.par`` files, with the names and the frames of the new folder."""
        parameters = self._source.parameters
        target = folder / "parameters"
        target.mkdir(exist_ok=True)
        for path in parameters.path.parent.iterdir():
            if (
                path.is_file()
                and path.suffix.lower() in (".par", ".dat")
                and not path.name.startswith(".")
            ):
                _copy_text(path, target / path.name.lower())
        words = par_words(parameters.path)
        old = [words.word("") for _ in range(len(words))]
        images = [
            name.replace("\\", "/").replace(" ", "_")
            for name in old[1 : 2 * len(self._bases) + 1 : 2]
        ]
        names = [name for pair in zip(images, self._calibrations) for name in pair]
        flags = next(
            at for at in range(len(names) + 1, len(old)) if old[at].lstrip("+-")[:1].isdigit()
        )
        _write(target / "ptv.par", "".join(f"{each}\n" for each in (old[0], *names, *old[flags:])))
        written = self._source.sequence.base_names
        bases = [
            was if PLACEHOLDER.split(was)[0] == base else base
            for was, base in zip(written, self._bases)
        ]
        _write(
            target / "sequence.par",
            "".join(f"{each}\n" for each in (*bases, self._first, self._last)),
        )

    def _write_yaml(self, folder: Path) -> None:
        """Copy PyPTV's parameters, with the names and the frames of the new folder."""
        import yaml

        path = self._source.parameters.path
        values = read_yaml(path)
        names = values["sequence"]["base_name"]
        count = len(self._bases)
        names = names if isinstance(names, list) else self._source.sequence.base_names
        for place in range(1 if self._source.parameters.splitter else count):
            last = str(names[place]).replace("\\", "/").rpartition("/")[2]
            names[place] = (Path(self._bases[place] + "_").parent / last).as_posix()
        values["sequence"].update(base_name=names, first=self._first, last=self._last)
        values["ptv"]["img_cal"] = list(self._calibrations)
        if isinstance(values.get("cal_ori"), dict):
            values["cal_ori"]["img_ori"] = [f"{name}.ori" for name in self._calibrations]
        _write(folder / path.name, yaml.safe_dump(values, sort_keys=False))


def _write(path: Path, text: str) -> None:
    """The same bytes on every system."""
    path.write_bytes(text.encode())


def _copy_text(source: Path, target: Path) -> None:
    """The tracker reads only what agrees with ASCII."""
    if source.read_bytes().isascii() and b"\0" not in source.read_bytes():
        shutil.copyfile(source, target)
    else:
        _write(target, "\n".join(read_lines(source)) + "\n")

"""Match light rays from several cameras into 3D particle positions.

Names are imported when they are first used, so that a command is ready for Ctrl-C at once.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from .former_names import FormerModules as _FormerModules
from .version import __version__

if TYPE_CHECKING:
    from . import stm, synthetic
    from .calibrator import calibrate, inspect
    from .cameras.camera import Camera
    from .converter import convert
    from .correction import read_correction
    from .errors import GpumatchError, GpumatchWarning
    from .gridding import bin_tracks, fit_field
    from .io.camera_file import write_cameras
    from .io.labs.recognition import read_cameras
    from .io.opening import read_rays
    from .io.results.reading import read_matches, read_tracks
    from .matcher import Matcher, match, match_frames
    from .matches import Matches
    from .matching.rules import SharedVoxel
    from .photographs import fit_cameras
    from .rays import Rays
    from .reconstructor import Reconstructor, detect, reconstruct
    from .recordings import match_recording, reconstruct_recording
    from .runs.sources import open_images
    from .tracker import link, track
    from .tracks import Tracks
    from .tuning import tune_divisions
    from .volumes import Cylinder

sys.meta_path.append(_FormerModules())

_HOMES = {
    "calibrator": ("calibrate", "inspect"),
    "cameras.camera": ("Camera",),
    "converter": ("convert",),
    "correction": ("read_correction",),
    "errors": ("GpumatchError", "GpumatchWarning"),
    "gridding": ("bin_tracks", "fit_field"),
    "io.camera_file": ("write_cameras",),
    "io.labs.recognition": ("read_cameras",),
    "io.opening": ("read_rays",),
    "io.results.reading": ("read_matches", "read_tracks"),
    "matcher": ("Matcher", "match", "match_frames"),
    "matches": ("Matches",),
    "matching.rules": ("SharedVoxel",),
    "photographs": ("fit_cameras",),
    "rays": ("Rays",),
    "reconstructor": ("Reconstructor", "detect", "reconstruct"),
    "recordings": ("match_recording", "reconstruct_recording"),
    "runs.sources": ("open_images",),
    "tracker": ("link", "track"),
    "tracks": ("Tracks",),
    "tuning": ("tune_divisions",),
    "volumes": ("Cylinder",),
}

__all__ = [
    "Camera",
    "Cylinder",
    "GpumatchError",
    "GpumatchWarning",
    "Matcher",
    "Matches",
    "Rays",
    "Reconstructor",
    "SharedVoxel",
    "Tracks",
    "__version__",
    "bin_tracks",
    "calibrate",
    "convert",
    "detect",
    "fit_cameras",
    "fit_field",
    "inspect",
    "link",
    "match",
    "match_frames",
    "match_recording",
    "open_images",
    "read_cameras",
    "read_correction",
    "read_matches",
    "read_rays",
    "read_tracks",
    "reconstruct",
    "reconstruct_recording",
    "stm",
    "synthetic",
    "track",
    "tune_divisions",
    "write_cameras",
]


def __getattr__(name: str) -> object:
    if name in ("stm", "synthetic"):
        return importlib.import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            home = importlib.import_module(f".{module}", __name__)
            return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

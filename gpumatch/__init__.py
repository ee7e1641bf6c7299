"""Match light rays from several cameras into 3D particle positions.

Names are imported when they are first used, so that a command is ready for Ctrl-C at once.
"""

import importlib
from typing import TYPE_CHECKING

from .version import __version__

if TYPE_CHECKING:
    from . import stm, synthetic
    from .calibration import calibrate
    from .calibration.correction import read_correction
    from .cameras.camera import Camera
    from .errors import GpumatchError, GpumatchWarning
    from .experiments import read_cameras
    from .inspection import inspect
    from .io import read_matches
    from .matcher import Matcher, match
    from .matches import Matches
    from .rays import Rays
    from .reconstruction import Reconstructor, detect, reconstruct
    from .recording.frames import match_frames
    from .rules import SharedVoxel
    from .sources import read_rays
    from .tuning import tune_divisions
    from .volumes import Cylinder

_HOMES = {
    "calibration": ("calibrate",),
    "calibration.correction": ("read_correction",),
    "cameras.camera": ("Camera",),
    "experiments": ("read_cameras",),
    "errors": ("GpumatchError", "GpumatchWarning"),
    "inspection": ("inspect",),
    "io": ("read_matches",),
    "matcher": ("Matcher", "match"),
    "matches": ("Matches",),
    "rays": ("Rays",),
    "reconstruction": ("Reconstructor", "detect", "reconstruct"),
    "recording.frames": ("match_frames",),
    "rules": ("SharedVoxel",),
    "sources": ("read_rays",),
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
    "__version__",
    "calibrate",
    "detect",
    "inspect",
    "match",
    "match_frames",
    "read_cameras",
    "read_correction",
    "read_matches",
    "read_rays",
    "reconstruct",
    "stm",
    "synthetic",
    "tune_divisions",
]


def __getattr__(name: str) -> object:
    if name in ("stm", "synthetic"):
        return importlib.import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f".{module}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

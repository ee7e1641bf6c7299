"""Match light rays from several cameras into 3D particle positions."""

from . import stm, synthetic
from .errors import GpumatchError, GpumatchWarning
from .inspection import inspect
from .io import read_matches, read_rays
from .matcher import Matcher, match
from .matches import Matches
from .rays import Rays
from .recording.frames import match_frames
from .rules import SharedVoxel
from .tuning import tune_divisions
from .version import __version__
from .volumes import Cylinder

__all__ = [
    "Cylinder",
    "GpumatchError",
    "GpumatchWarning",
    "Matcher",
    "Matches",
    "Rays",
    "SharedVoxel",
    "__version__",
    "inspect",
    "match",
    "match_frames",
    "read_matches",
    "read_rays",
    "stm",
    "synthetic",
    "tune_divisions",
]

"""Match light rays from several cameras into 3D particle positions."""

from . import synthetic
from .errors import GpumatchError, GpumatchWarning
from .matcher import Matcher, match
from .matches import Matches
from .rays import Rays
from .rules import SharedVoxel
from .volumes import Cylinder

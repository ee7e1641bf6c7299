"""Synthetic scenes with a known answer: ideal rays, images, or whole recordings."""

from .ideal import CAMERA_DISTANCE as CAMERA_DISTANCE
from .ideal import RIGS as RIGS
from .ideal import Scene, Score, scene, score
from .ideal import right_particles as right_particles
from .imaged import ImagedScene, PositionScore, imaged_scene, miscalibrated, score_positions
from .moving import MovingScene, TrackScore, moving_scene, score_tracks

__all__ = [
    "ImagedScene",
    "MovingScene",
    "PositionScore",
    "Scene",
    "Score",
    "TrackScore",
    "imaged_scene",
    "miscalibrated",
    "moving_scene",
    "scene",
    "score",
    "score_positions",
    "score_tracks",
]

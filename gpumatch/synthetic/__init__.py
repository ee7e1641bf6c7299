"""Synthetic frames with a known answer: ideal rays, or images."""

from .ideal import CAMERA_DISTANCE as CAMERA_DISTANCE
from .ideal import RIGS as RIGS
from .ideal import Scene, Score, scene, score
from .ideal import right_particles as right_particles
from .imaged import ImagedScene, PositionScore, imaged_scene, miscalibrated, score_positions

__all__ = [
    "ImagedScene",
    "PositionScore",
    "Scene",
    "Score",
    "imaged_scene",
    "miscalibrated",
    "scene",
    "score",
    "score_positions",
]

"""The cures that messages advise by a flag.

Library code does not know which command is running, so it writes the whole cure. A command then
passes each message through ``for_command``, which keeps only what its user can act on.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cure:
    """A sentence, or a clause, that names a flag. It begins with the blank that joins it on."""

    text: str
    options: tuple[str, ...]  # the flag's name, then those of any that stand in for it
    if_lacking: str = ""  # for a command that has no such flag
    if_given: str = ""

    def __str__(self) -> str:
        return self.text


CALIBRATE = Cure(
    " Self-calibration (--calibrate) corrects a few pixels.",
    ("calibrate", "correction"),
    if_lacking=" Self-calibration (gpumatch calibrate) corrects a few pixels.",
)
CROP_ORIGIN = Cure(
    " If the images are a window of the sensor, give its corner (--crop-origin).", ("crop_origin",)
)
INVERT = Cure(" Invert them (--invert, or invert=True).", ("invert",))
MIN_ANGLE = Cure(" Drop them with min_angle (--min-angle).", ("min_angle",))
MIN_CAMERAS = Cure(
    " If fewer cameras see each particle, lower min_cameras (--min-cameras).",
    ("min_cameras",),
    if_given=" Perhaps fewer cameras see each particle than you have asked for.",
)
RESUME = Cure(" --resume continues.", ("resume",), if_given=" The same command continues.")
SKIP_MISSING = Cure(
    " To skip such rows, pass --skip-missing, or skip_missing=True in Python.", ("skip_missing",)
)
CURES = (CALIBRATE, CROP_ORIGIN, INVERT, MIN_ANGLE, MIN_CAMERAS, RESUME, SKIP_MISSING)

# What to check when rays do not meet, other than the calibration itself.
WRONG_IMAGES = (
    "cameras in the wrong order, frames out of step, pixel rows given as columns, or images that "
    "are flipped, cropped or binned since the calibration"
)


def for_command(message: str, options: Mapping[str, Any]) -> str:
    """A message without the advice of flags that a command lacks, or was given."""
    for cure in CURES:
        if any(options.get(name) for name in cure.options):
            message = message.replace(cure.text, cure.if_given)
        elif cure.options[0] not in options:
            message = message.replace(cure.text, cure.if_lacking)
    return message

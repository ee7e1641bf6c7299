"""The cures that messages advise by a flag.

Library code does not know which command is running, so a ``Message`` holds the whole cure. A
command passes it through ``for_command``, which keeps only what its user can act on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cure:
    """A sentence, or a clause, that names a flag. It begins with the blank that joins it on."""

    text: str
    options: tuple[str, ...]  # the flag's name, then those of any that stand in for it
    if_lacking: str = ""  # for a command that has no such flag
    if_given: str = ""

    def for_command(self, options: Mapping[str, Any]) -> str:
        """The advice that suits a command with these options."""
        if any(options.get(name) for name in self.options):
            return self.if_given
        return self.text if self.options[0] in options else self.if_lacking


class Message(str):
    """A text that knows which of its parts are cures. It stays one within an error or a warning."""

    parts: "tuple[str | Cure, ...]"

    def __new__(cls, *parts: "str | Cure") -> "Message":
        texts = (part.text if isinstance(part, Cure) else part for part in parts)
        message = super().__new__(cls, "".join(texts))
        message.parts = parts
        return message

    @classmethod
    def joined(cls, separator: str, texts: Sequence[str]) -> "Message":
        """Several texts as one, with their cures."""
        return cls(*[part for text in texts for part in (separator, text)][1:])

    def __str__(self) -> "Message":
        return self

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Message, self.parts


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

# What to check when rays do not meet, other than the calibration itself.
WRONG_IMAGES = (
    "cameras in the wrong order, frames out of step, pixel rows given as columns, or images that "
    "are flipped, cropped or binned since the calibration"
)


def for_command(message: str, options: Mapping[str, Any]) -> str:
    """A message without the advice of flags that a command lacks, or was given."""
    if not isinstance(message, Message):
        return message
    return "".join(
        part.for_command(options) if isinstance(part, Cure) else for_command(part, options)
        for part in message.parts
    )

"""Long steps tell how far they are. A command shows that; a program can, through ``logging``."""

import logging

LOGGER = logging.getLogger("gpumatch")


def report(message: str) -> None:
    """Say what is being done now."""
    LOGGER.info(message)

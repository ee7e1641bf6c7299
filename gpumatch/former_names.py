"""Where the names in earlier releases' pickles lead now.

A pickle names each class and function by its module. A module that has gone is served by
``FormerModules``. A package that is still there sets its ``__getattr__`` to a ``resolver``.
"""

import importlib
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A former module, its names, and the module that holds each now. A colon gives a new name.
MOVED: dict[str, dict[str, str]] = {
    "calibration": {"calibrate": "calibrator"},
    "calibration.correction": {"Correction": "correction", "read_correction": "correction"},
    "cameras.curved": {"Polynomial": "cameras.models.polynomial"},
    "cameras.myptv": {"PolynomialDirections": "cameras.models.directions"},
    "cameras.pinhole": {"Face": "cameras.models.pinhole", "Pinhole": "cameras.models.pinhole"},
    "cameras.planes": {"Plane": "cameras.models.planes", "Planes": "cameras.models.planes"},
    "experiments": {"read_cameras": "io.labs.recognition"},
    "inspection": {"Inspection": "calibration.inspection", "inspect": "calibrator"},
    "io": {"read_matches": "io.results.reading"},
    "reconstruction": {
        "Job": "reconstruction.job:ReconstructionJob",
        "Reconstructor": "reconstructor",
        "detect": "reconstructor",
        "reconstruct": "reconstructor",
    },
    "reconstruction.optics": {"Overrides": "reconstruction.images.options:OpticsOptions"},
    "reconstruction.options": {"OpticsOptions": "reconstruction.images.options"},
    "recording": {},
    "recording.frames": {"match_frames": "matcher"},
    "rules": {"SharedVoxel": "matching.rules", "Tolerance": "matching.rules"},
    "settings": {"Limits": "matching.settings", "Settings": "matching.settings"},
    "sources": {"read_rays": "io.opening"},
    "stm.command": {"main": "cli.stm_command"},
    "survey": {},
    "survey.views": {"View": "calibration.views"},
}
# These were subclasses of ``Camera``, and are now the models that one holds.
FORMER_CAMERAS = ("Pinhole", "Planes", "Polynomial", "PolynomialDirections")
MODEL_ATTRIBUTES = {"_back": "setback", "_first_pixel": "first_pixel"}


def resolver(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds the names that it once had."""
    homes = MOVED[module.removeprefix("gpumatch.")]

    def resolve(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = homes[name].partition(":")
        found = getattr(importlib.import_module(f"gpumatch.{home}"), new_name or name)
        return _loader_of_cameras(found) if name in FORMER_CAMERAS else found

    return resolve


def _loader_of_cameras(model_class: Any) -> type:
    """A class whose instance turns into a ``Camera`` with this model as it is unpickled."""
    camera_class = importlib.import_module("gpumatch.cameras.camera").Camera

    def set_state(camera: Any, state: dict[str, Any]) -> None:
        model = model_class.__new__(model_class)
        vars(model).update({MODEL_ATTRIBUTES.get(name, name): state[name] for name in state})
        camera.__class__ = camera_class
        camera.__init__(model, state.get("name", ""), state.get("size"))

    return type("FormerCamera", (camera_class,), {"__setstate__": set_state})


class FormerModules:
    """Finds and loads the modules that have gone. It comes last in ``sys.meta_path``."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "gpumatch" or module not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's usual module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = resolver(module.__name__)

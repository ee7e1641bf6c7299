"""Volume self-calibration, and the search for a volume and a tolerance that rests on it.

``self_calibration`` and ``inspection`` have the steps. ``gpumatch.calibrator`` has the verbs.
"""

from .. import former_names

__getattr__ = former_names.resolver(__name__)

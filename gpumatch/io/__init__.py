"""Files: tables, images, results, and those of other programs.

``opening`` reads any input of rays.
"""

from .. import former_names

__getattr__ = former_names.resolver(__name__)

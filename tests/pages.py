"""Runs the code on a page of the docs.

``python -m tests.pages`` draws the tutorial's pictures again.
"""

import contextlib
import glob
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from gpumatch.cli import main

ROOT = Path(__file__).parents[1]


def run_page(page, languages=("python", "sh")):
    """Returns the names that its Python has defined. Its shell commands must be gpumatch's."""
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language in languages:
            for command in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(command)
                words = [each for word in words for each in sorted(glob.glob(word)) or [word]]
                assert program == "gpumatch"
                assert main(words) == 0
    return names


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page("docs/tutorial.md")
        for picture in Path().glob("*.png"):
            shutil.copyfile(picture, ROOT / "docs/figures" / picture.name)

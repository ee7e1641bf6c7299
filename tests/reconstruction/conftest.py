"""An experiment of four frames, in the folder `lab` of each test's own working directory."""

import shutil

import pytest

from ..labs import make_openptv


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("labs") / "lab"
    return root, make_openptv(root, 500, frames=4)


@pytest.fixture
def scenes(original, tmp_path, monkeypatch):
    shutil.copytree(original[0], tmp_path / "lab")
    monkeypatch.chdir(tmp_path)
    return original[1]

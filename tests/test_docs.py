"""The code in the docs runs, and their links lead somewhere."""

import ast
import re

import numpy as np
import pytest

import gpumatch

from .pages import ROOT, run_page


def test_the_tutorial_leads_from_photographs_to_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/tutorial.md")
    assert (names["lengths"] == 8).sum() > 1950
    assert names["rate"] == pytest.approx(50, rel=0.2)
    assert all(1985 < len(frame) < 2015 for frame in gpumatch.read_matches("particles.h5"))
    assert all(
        (ROOT / "docs/figures" / picture.name).exists() for picture in tmp_path.glob("*.png")
    )
    figures = run_page("docs/results.md")
    x, y, z = figures["points"].T
    outwards = -50 * z / np.hypot(x, y)
    true = np.column_stack([outwards * x, outwards * y, 50 * (np.hypot(x, y) - 33)])
    squares = ((true[figures["one"]] - true[figures["other"]]) * figures["along"]).sum(axis=1) ** 2
    widest = squares[figures["gaps"] > figures["edges"][-2]].mean()
    assert figures["second_order"][-1] == pytest.approx(widest, rel=0.25)
    # The flow is smooth, so separations grow as the time.
    assert figures["growth"][2] / figures["growth"][1] == pytest.approx(4, rel=0.2)
    assert (tmp_path / "figures.pdf").exists()


def test_the_readmes_example():
    assert len(run_page("README.md", ["python"])["matches"]) > 9000


def undocumented(names, text):
    """A name counts only where code calls it, or where it stands alone between backticks."""

    def is_documented(name):
        return re.search(rf"(?<![\w.]){name}\(|`(gpumatch\.)?{name}`|^\w+ = {name}\.", text, re.M)

    return [name for name in names if not is_documented(name)]


def test_every_public_name_is_documented():
    assert undocumented(gpumatch.__all__, (ROOT / "docs" / "api.md").read_text()) == []


def test_a_name_within_another_word_or_in_prose_is_not_documented():
    text = "Rays that match give `matches = matcher.match(rays)`, and `detections()` detect peaks."
    assert undocumented(["match", "detect", "detections"], text) == ["match", "detect"]


@pytest.mark.parametrize(
    "quoted", re.findall(r'^\| "(.*?)"', (ROOT / "docs/symptoms.md").read_text(), re.M)
)
def test_each_symptom_is_in_a_message(quoted):
    texts = (
        node.value
        for path in (ROOT / "gpumatch").rglob("*.py")
        if quoted.split()[0] in path.read_text()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    assert any(quoted in text for text in texts)


def test_the_files_that_the_docs_name_exist():
    pages = " ".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    named = re.findall(r"`((?:gpumatch|kernels|tests|docker|\.ci)/[\w/.]+)`", pages)
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_links():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]

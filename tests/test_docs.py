"""The code in the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import gpumatch
from gpumatch.cli import main

ROOT = Path(__file__).parents[1]


def run_page(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    return names


def test_the_tutorial_links_tracks_with_trackpy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/tutorial.md")
    assert (names["lengths"] >= 18).sum() > 540 and 0.008 < names["advice"].noise < 0.012
    assert main(["plot", "matches.csv", "-o", "report.png"]) == 0


def test_the_readmes_example():
    assert len(run_page("README.md")["matches"]) > 9000


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in gpumatch.__all__ if name not in text] == []


def test_links():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]

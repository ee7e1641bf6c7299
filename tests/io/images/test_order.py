"""Frames are in the order of time, and cameras in step."""

import numpy as np
import pytest
from PIL import Image

from gpumatch.errors import BadFile
from gpumatch.io.images.sequences import sequences_of_paths

STAMP = 1_700_000_000_000_000_000


def sequences(root, *cameras):
    """Of each camera's names."""
    folders = [root / f"cam{camera}" for camera in range(len(cameras))]
    for folder, names in zip(folders, cameras):
        folder.mkdir()
        for name in names:
            Image.fromarray(np.zeros((4, 4), "u1")).save(folder / f"{name}.png")
    return sequences_of_paths(folders, len(folders), lambda number: True)


@pytest.mark.parametrize(
    "numbered",
    [
        {"a9": 9, "a10": 10, "a12": 12},
        {"frame-0001": 1, "frame-0002": 2},
        {"cam1.10001": 10001, "cam1.10002": 10002},
        {"shot_7_cam1": 7, "shot_8_cam1": 8},
        {"Img-000002": -2, "Img-000001": -1, "Img000000": 0, "Img000001": 1},
        {"Img-000003": -3, "Img-000002": -2},
        {"a_-10": -10, "a_-9": -9},
        {"t_0.9": 0, "t_0.95": 1, "t_1.0": 2, "t_1.1": 4},
        {"t_-0.5": 0, "t_0.0": 1, "t_0.5": 2},
        {f"{STAMP + 1000 * step + step % 2}": step for step in (0, 1, 2, 4)},
        {"0007_23-59-58": 7, "0008_23-59-59": 8, "0009_00-00-00": 9},
        {"p1_A": 2, "p1_B": 3, "p2_A": 4, "p2_B": 5},
    ],
    ids=lambda numbered: next(iter(numbered)),
)
def test_names_give_the_order_and_the_numbers(tmp_path, numbered):
    (pages,) = sequences(tmp_path, numbered).pages
    assert [(page.path.stem, number) for number, page in pages.items()] == list(numbered.items())


def test_cameras_with_counters_of_their_own_are_paired_up(tmp_path):
    paired = sequences(tmp_path, ["1", "2", "4"], ["501", "502", "504"])
    assert {number: page.path.stem for number, page in paired.pages[1].items()} == {
        1: "501",
        2: "502",
        4: "504",
    }
    assert paired.ends([1, 4])[1] == (
        f"camera 1: frame 1 is {tmp_path}/cam1/501.png; frame 4 is {tmp_path}/cam1/504.png"
    )


@pytest.mark.parametrize(
    ("cameras", "cause"),
    [
        ([["1", "2", "3", "5"], ["501", "503", "504", "505"]], "different gaps"),
        ([["1", "2", "3"], ["2", "3", "4"]], "only one of them has frame 1"),
        ([["1_3", "2_2", "3_1"]], "ambiguous"),
        ([["a1", "a01", "a2"]], "ambiguous"),
    ],
)
def test_a_doubtful_order_stops_the_run(tmp_path, cameras, cause):
    with pytest.raises(BadFile, match=cause):
        sequences(tmp_path, *cameras)


def test_a_list_gives_its_own_order_and_may_come_from_another_machine(tmp_path):
    sequences(tmp_path, ["a", "b"])
    (tmp_path / "list.txt").write_text("D:\\lab\\cam0\\b.png\r\n\r\n./cam0/a.png\r\n")
    (pages,) = sequences_of_paths([tmp_path / "list.txt"], 1, lambda number: True).pages
    assert {number: page.path.stem for number, page in pages.items()} == {0: "b", 1: "a"}

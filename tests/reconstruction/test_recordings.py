"""The commands reconstruct and detect, on experiments and on folders, patterns and stacks."""

import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image

import gpumatch
from gpumatch import synthetic
from gpumatch.cli import main

from ..labs import BOX, CAMERAS, MM, assert_found


def test_an_experiment_with_no_numbers_and_every_output(scenes, capsys):
    assert main(["reconstruct", "lab", "-o", "p.h5", "--calibrate", "--preview", "p.png"]) == 0
    assert_found("p.h5", scenes)
    assert np.asarray(Image.open("p.png")).std() > 10
    assert main(["plot", "p.h5", "-o", "report.png"]) == 0
    shutil.copyfile("p.h5", "copy.h5")
    assert main(["reconstruct", "lab", "-o", "copy.h5", "--calibrate", "--resume"]) == 0
    assert "already complete" in capsys.readouterr().out
    for flags in (
        ["-o", "a.csv"],
        ["-o", "b.csv", "--workers", "2"],
        ["-o", "p.pvd"],
        ["-o", "p.myptv"],
    ):
        assert main(["reconstruct", "lab", *BOX, *flags, "--frames", "10002:10004"]) == 0
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    assert np.loadtxt("p.myptv").shape[1] == 9
    assert_found("a.csv", scenes[1:3])
    assert all(b'Name="brightness"' in path.read_bytes() for path in Path().glob("p*/*.vt*"))


def test_the_fixture_of_version_2_opens():
    (found,) = gpumatch.read_matches(Path(__file__).parents[1] / "data/version_2/particles.h5")
    assert len(found) == 40
    assert 100 < np.median(found.brightness) < 200


def test_folders_patterns_and_stacks_in_any_type(scenes):
    for frame, scene in enumerate(scenes):
        for folder in Path("a"), Path("b"):
            folder.mkdir(exist_ok=True)
        Image.fromarray(scene.images[0]).save(f"a/shot_{frame:03}_cam1.png")
        Image.fromarray(np.dstack([scene.images[1].clip(0, 255).astype("u1")] * 3)).save(
            f"b/{frame}.tif", compression="tiff_lzw"
        )
    Path("a/notes.txt").write_text("not an image")
    tifffile.imwrite(
        "c.tif", np.array([scene.images[2] / 1000 for scene in scenes]), photometric="minisblack"
    )
    assert (
        main(
            [
                "reconstruct",
                "a",
                "b/*.tif",
                "c.tif",
                "lab/img/cam4.%d",
                *CAMERAS,
                *BOX,
                "-o",
                "p.csv",
            ]
        )
        == 0
    )
    assert_found("p.csv", scenes)


def test_a_splitters_quarters(scenes):
    for frame, scene in enumerate(scenes):
        a, b, c, d = scene.images
        Image.fromarray(np.block([[a, b], [d, c]])).save(f"lab/img/S000{frame + 1}.tif")
    ptv = {
        "img_cal": [f"cal/cam{n}.tif" for n in (1, 2, 3, 4)],
        "imx": 320,
        "imy": 320,
        "pix_x": 0.01,
        "pix_y": 0.01,
    }
    ptv |= {"mmp_n1": 1, "mmp_n2": 1, "mmp_n3": 1, "mmp_d": 2, "splitter": True}
    sequence = {"base_name": ["img/S000%d.tif", "--", "--", "--"], "first": 1, "last": 4}
    Path("lab/parameters_Run1.yaml").write_text(
        yaml.safe_dump({"num_cams": 4, "ptv": ptv, "sequence": sequence})
    )
    assert main(["reconstruct", "lab", *BOX, "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes)


def test_a_static_background_is_learnt_from_the_recording(scenes):
    # So it would match, too.
    dirt = synthetic.imaged_scene(100, "one_sided", zoom=0.25, noise=0, seed=9).images
    for frame, scene in enumerate(scenes):
        for camera, (image, own) in enumerate(zip(scene.images, dirt), 1):
            Image.fromarray(image + own - 20).save(f"lab/img/cam{camera}.{10001 + frame}", "TIFF")
    assert main(["reconstruct", "lab", *BOX, "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes)


def test_match_reads_what_detect_writes(scenes):
    assert main(["detect", "lab", "-o", "spots.csv"]) == 0
    for output, more in ("a.csv", []), ("b.csv", CAMERAS):
        assert main(["match", "spots.csv", "-o", output, *BOX, "--tolerance", "0.12", *more]) == 0
        result = synthetic.score_positions(
            scenes[0], next(gpumatch.read_matches(output)).points / MM
        )
        assert result.found > 0.9
        assert result.error < 0.2


def enormous(path):
    header = b"IHDR" + struct.pack(">2I5B", 9000, 9000, 8, 0, 0, 0, 0)
    chunks = (
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each))
        for each in (header, b"IDAT")
    )
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda path: Image.new("L", (300, 320)).save(path, "TIFF"),
            "cam2.10003 is 300 by 320 pixels, but cam2 was",
        ),
        (Path.unlink, "has 4 frames and img/cam2.* has 3: only one of them has frame 10003"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "cam2.10003 is damaged"),
        (enormous, "cam2.10003 is 9000 by 9000 pixels; the limit is"),
    ],
)
def test_bad_images_are_named(scenes, capsys, damage, message):
    damage(Path("lab/img/cam2.10003"))
    assert main(["reconstruct", "lab", *BOX, "-o", "p.csv"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("p.csv").exists()

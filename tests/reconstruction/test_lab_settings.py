"""Labs' folders and settings, from the command line."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml

import gpumatch
from gpumatch import advice, synthetic
from gpumatch.cli import main

from ..labs import BOX, CAMERAS, MM, assert_found, write

pytestmark = pytest.mark.usefixtures("scenes")
FOLDERS = [f"cam{camera}" for camera in range(4)]


def write_folders(recording, change=lambda image: image):
    for frame, scene in enumerate(recording):
        for folder, image in zip(FOLDERS, scene.images):
            Path(folder).mkdir(exist_ok=True)
            tifffile.imwrite(f"{folder}/{frame}.tif", change(image))
    return [*FOLDERS, *CAMERAS]


def write_pyptv(names, ptv, **sections):
    ptv |= {"img_cal": [f"cal/cam{n}.tif" for n in (1, 2, 3, 4)], "imx": 320, "imy": 320}
    ptv |= {"pix_x": 0.01, "pix_y": 0.01, "mmp_n1": 1, "mmp_n2": 1, "mmp_n3": 1, "mmp_d": 2}
    sections |= {"num_cams": 4, "ptv": ptv, "sequence": {"base_name": names, "first": 1, "last": 1}}
    Path("lab/parameters_Run1.yaml").write_text(yaml.safe_dump(sections))


@pytest.mark.filterwarnings("default::gpumatch.GpumatchWarning")
def test_dark_particles(scenes, capsys):
    inputs = [*write_folders(scenes[:1], lambda image: 1000 - image), *BOX]
    main(["reconstruct", *inputs, "-o", "plain.csv"])
    assert "--invert" in capsys.readouterr().err
    assert main(["reconstruct", *inputs, "-o", "p.csv", "--invert"]) == 0
    assert "--invert" not in capsys.readouterr().err
    assert_found("p.csv", scenes[:1])


def test_pyptvs_negative_and_splitter_order(scenes):
    a, b, c, d = scenes[0].images
    tifffile.imwrite("lab/img/s1.tif", 1000 - np.block([[c, a], [d, b]]))
    write_pyptv(
        ["img/s%d.tif"], {"splitter": True, "splitter_order": [1, 3, 0, 2], "negative": True}
    )
    assert main(["reconstruct", "lab", *BOX, "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes[:1])


def test_pyptvs_mask_images_are_taken_off(scenes):
    specks = synthetic.imaged_scene(100, "one_sided", zoom=0.25, noise=0, seed=9).images
    for camera, (image, own) in enumerate(zip(scenes[0].images, specks), 1):
        tifffile.imwrite(f"lab/mask_{camera}.tif", own - 20)
        tifffile.imwrite(f"lab/img/c{camera}.1", image + own - 20)
    masking = {"mask_flag": True, "mask_base_name": "mask_%d.tif"}
    write_pyptv([f"img/c{camera}.%d" for camera in (1, 2, 3, 4)], {}, masking=masking)
    assert main(["reconstruct", "lab", *BOX, "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes[:1])


def test_an_openlpt_project(scenes):
    write_folders(scenes)
    for folder, (K, R, t) in zip(FOLDERS, scenes[0].poses):
        rows = [[320, 320], *K, [0] * 5, [0] * 3, *R, *R.T, MM * t, -MM * R.T @ t]
        lines = [",".join(map(str, row)) for row in rows]
        write(Path(f"camFile/{folder}.txt"), "# Model", "PINHOLE", "None", "None", *lines)
        write(Path(f"{folder}.txt"), *(f"C:/run/{folder}/{frame}.tif" for frame in range(4)))
    cameras = [f"./camFile/{folder}.txt,255" for folder in FOLDERS]
    lists = [f"./{folder}.txt" for folder in FOLDERS]
    volume = "-21,21,-21,21,-21,21"
    write(Path("config.txt"), "# Frame Range", "1,2", 100, 0, 4, *cameras, *lists, volume)
    assert main(["reconstruct", "config.txt", "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes[1:3])


@pytest.mark.slow
def test_a_real_myptv_folder(outside_data):
    assert main(["detect", str(outside_data / "labs/myptv_tsai"), "-o", "spots.csv"]) == 0
    assert [rays.frame for rays in gpumatch.read_rays("spots.csv")] == list(range(7))


def test_a_damaged_frame_that_is_not_wanted_does_no_harm(scenes):
    inputs = write_folders(scenes)
    Path("cam1/0.tif").write_bytes(b"II*\0")
    assert main(["reconstruct", *inputs, *BOX, "--frames", "1:", "-o", "p.csv"]) == 0
    assert_found("p.csv", scenes[1:])


def test_a_window_of_the_sensor(scenes, capsys):
    inputs = write_folders(scenes[:1], lambda image: image[10:, 4:])
    assert main(["reconstruct", *inputs, *BOX, "-o", "p.csv"]) == 1
    assert "--crop-origin" in capsys.readouterr().err
    assert main(["reconstruct", *inputs, *BOX, "-o", "p.csv", "--crop-origin", "4", "10"]) == 0
    assert_found("p.csv", scenes[:1])


@pytest.mark.parametrize("command", ["reconstruct", "match"])
def test_the_flags_that_were_found_give_the_same_when_typed(command, capsys):
    assert main([command, "lab", "--calibrate", "-o", "a.csv"]) == 0
    flags = re.search("found from the data: (.*)", "".join(capsys.readouterr()))[1].split()
    assert main([command, "lab", "--calibrate", "-o", "b.csv", *flags]) == 0
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


@pytest.mark.parametrize("content", ["noise", "texture", "handful", "black"])
def test_images_without_enough_particles_get_an_error(scenes, content, capsys):
    random = np.random.default_rng(0)

    def image_of(_):
        image = random.normal(100, 3, (320, 320))
        if content == "texture":
            image += np.kron(random.exponential(30, (160, 160)), np.ones((2, 2)))
        if content == "handful":
            image[tuple(random.integers(20, 300, (2, 5)))] += 200
        return image.astype("u2") * (content != "black")

    inputs = write_folders(scenes[:2], image_of)
    assert main(["calibrate", *inputs, "-o", "c.json"]) == 1
    assert "error" in capsys.readouterr().err
    assert not Path("c.json").exists()


def test_advice_names_only_flags_that_could_be_added():
    message = advice.Message("Off.", advice.CALIBRATE)
    assert "--calibrate" in advice.for_command(message, {"calibrate": False})
    assert advice.for_command(message, {"calibrate": True}) == "Off."
    assert "--" not in advice.for_command(message, {})

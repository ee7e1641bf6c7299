"""Makes an OpenPTV experiment of an imaged scene.

``python -m tests.labs FOLDER`` writes a miscalibrated one.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import gpumatch
from gpumatch import synthetic

MM = 40  # the cube's side
VOLUME = [[-21, 21]] * 3
BOX = ["--volume", *["-21", "21"] * 3]
CAMERAS = ["--cameras", *(f"lab/cal/cam{n}.tif.ori" for n in (1, 2, 3, 4))]


def assert_found(path, scenes):
    for scene, found in zip(scenes, gpumatch.read_matches(path), strict=True):
        result = synthetic.score_positions(scene, found.points / MM)
        assert result.found > 0.98
        assert result.ghosts < 0.01
        assert result.error < 0.15
        assert found.brightness.min() > 0


def write(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))


def make_openptv(root, particles=150, frames=3, off=0.0, names=(1, 2, 3, 4), zoom=0.25):
    """Returns each frame's scene.

    The particles turn slowly about z, and the calibration is `off` by so many pixels.
    """
    random = np.random.default_rng(0)
    scenes = []
    start = random.uniform(-0.45, 0.45, (particles, 3))
    rig = synthetic.RIGS["one_sided"][: len(names)]
    for frame in range(frames):
        turned = (start[:, 0] + 1j * start[:, 1]) * np.exp(0.02j * frame)
        points = np.column_stack([turned.real, turned.imag, start[:, 2]]) + 0.004 * frame
        scenes.append(scene := synthetic.imaged_scene(points, rig, zoom=zoom, seed=frame))
        for name, image, pixels, peaks in zip(names, scene.images, *scene.detections()):
            rows = enumerate(sorted(zip(*(pixels + 0.5).T, peaks), key=lambda row: row[1]))
            lines = [f"{n:4} {u:9.4f} {v:9.4f} 9 3 3 {peak:5.0f} -1" for n, (u, v, peak) in rows]
            write(root / f"img/cam{name}.{10001 + frame}_targets", len(lines), *lines)
            Image.fromarray(image).save(root / f"img/cam{name}.{10001 + frame}", "TIFF")
    for name, (K, R, t) in zip(names, scene.poses):
        M = R.T * [1, -1, -1]
        angles = np.arctan2(-M[1, 2], M[2, 2]), np.arcsin(M[0, 2]), np.arctan2(-M[0, 1], M[0, 0])
        rows = [
            -MM * R.T @ t,
            angles,
            *M,
            0.01 * off * random.normal(size=2),
            [0.01 * K[0, 0]],
            [0, 0, 50],
        ]
        write(
            root / f"cal/cam{name}.tif.ori", *(" ".join(f"{x:.10f}" for x in row) for row in rows)
        )
        write(root / f"cal/cam{name}.tif.addpar", "0 0 0 0 0 1 0")
    pairs = [
        f"{kind}/cam{n}.{end}" for n in names for kind, end in (("img", 10001), ("cal", "tif"))
    ]
    side = len(image)
    write(
        root / "parameters/ptv.par",
        len(names),
        *pairs,
        1,
        0,
        1,
        side,
        side,
        0.01,
        0.01,
        0,
        1,
        1,
        1,
        2,
    )
    write(
        root / "parameters/sequence.par",
        *(f"img/cam{name}." for name in names),
        10001,
        10000 + frames,
    )
    write(
        root / "parameters/criteria.par",
        -21,
        -21,
        21,
        21,
        -21,
        21,
        0.02,
        0.02,
        0.02,
        0.02,
        33,
        0.02,
    )
    write(root / "parameters/track.par", -1, 1, -1, 1, -1, 1, 120, 0.5, 0)
    return scenes


if __name__ == "__main__":
    make_openptv(Path(sys.argv[1]), 600, frames=5, off=1)

import struct
import subprocess
import sys

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic

CUBE = [[-0.51, 0.51]] * 3
COMMAND = [sys.executable, "-m", "gpumatch"]
HEADER = "frame,camera,ray,ox,oy,oz,dx,dy,dz"


# For a test with the `backend` fixture, whose scenes would take minutes in NumPy or the executor.
at_full_speed = pytest.mark.parametrize("backend", ["cpu", "real_cuda"], indirect=True)


# For a test that compares a back end with the cpu's, which would always agree with itself.
beside_the_cpu = pytest.mark.parametrize(
    "backend", ["numpy", "emulated_cuda", "real_cuda"], indirect=True
)


def random_scene(seed, cameras=None):
    """A small, crowded scene on one of the named rigs or a random one."""
    random = np.random.default_rng(seed)
    rig = random.normal(size=(cameras or random.integers(2, 7), 3))
    if cameras is None and seed % 2:
        rig = list(synthetic.RIGS)[seed // 2 % 3]
    missed, spurious = random.choice([0, 0.15], 2)
    particles = int(random.integers(15, 50))
    ratio = random.uniform(0.02, 0.2)
    return synthetic.scene(particles, ratio, rig, missed=missed, spurious=spurious, seed=seed)


def altered(rays, **changes):
    fields = {
        name: getattr(rays, name)
        for name in ("origins", "directions", "cameras", "ids", "sizes", "frame")
    }
    return gpumatch.Rays(**fields | changes)


def assert_identical(a, b, names=("rays", "points", "errors", "cameras", "confidence")):
    for name in names:
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)


def assert_same_frames(got, expected):
    got = list(got)
    expected = list(expected)
    assert [each.frame for each in got] == [each.frame for each in expected]
    for a, b in zip(got, expected):
        rays = isinstance(b, gpumatch.Rays)
        assert_identical(
            a,
            b,
            ("origins", "directions", "cameras", "ids")
            if rays
            else ("ids", "points", "errors", "confidence"),
        )


def recording(numbers, particles=30):
    """Frames whose cameras are labelled 1, 3, 5 and 7, and whose ray ids have gaps."""
    frames = [
        synthetic.scene(particles, 0.05, missed=0.1, seed=abs(number)).rays for number in numbers
    ]
    return [
        altered(r, cameras=2 * r.cameras + 1, ids=3 * r.ids + 2, frame=n)
        for n, r in zip(numbers, frames)
    ]


def table_rows(frames):
    return [
        [rays.frame, camera, ray, *origin, *direction]
        for rays in frames
        for camera, ray, origin, direction in zip(
            *(a.tolist() for a in (rays.cameras, rays.ids, rays.origins, rays.directions))
        )
    ]


def table_text(rows):
    return "\n".join([HEADER, *(",".join(map(str, row)) for row in rows)]) + "\n"


def write_table(path, frames):
    path.write_text(table_text(table_rows(frames)))
    return path


def write_dat(path, frames):
    records = [[struct.pack("<BH6f", *row[1:]) for row in table_rows([rays])] for rays in frames]
    path.write_bytes(b"".join(struct.pack("<I", len(frame)) + b"".join(frame) for frame in records))
    return path


def match_flags(source, output, *more, tolerance=0.006):
    volume = ["--volume", *["-5.1e-1", "0.51"] * 3]
    return list(
        map(
            str,
            [
                "match",
                source,
                "-o",
                output,
                *volume,
                "--tolerance",
                tolerance,
                "--backend",
                "cpu",
                *more,
            ],
        )
    )


def run_python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)

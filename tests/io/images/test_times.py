"""The times that files keep."""

import struct
from fractions import Fraction

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.io.images.sequences import sequences_of_paths

from .test_order import STAMP, sequences

TICKS = [tick for tick in range(24) if tick != 10]


def numbers_and_times(path):
    opened = sequences_of_paths([path], 1, lambda number: True)
    stored = opened.stored_times()
    return list(opened.pages[0]), list(stored.times.values())


def write_video(path, rate, ticks, images=None):
    av = pytest.importorskip("av")
    images = images or [np.zeros((16, 16), np.uint8)] * len(ticks)
    with av.open(str(path), "w") as file:
        stream = file.add_stream("ffv1", rate=rate)
        (stream.height, stream.width), stream.pix_fmt = images[0].shape, "gray"
        for tick, image in zip(ticks, images):
            frame = av.VideoFrame.from_ndarray(image, format="gray")
            frame.pts, frame.time_base = tick, Fraction(1, rate)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


@pytest.mark.parametrize("ticks", [list(range(24)), TICKS], ids=["whole", "one dropped"])
@pytest.mark.parametrize("name", ["30.mkv", "300.mkv", "750.mkv", "960.mkv", "1000.mkv", "750.avi"])
def test_a_video_whose_times_are_rounded(tmp_path, name, ticks):
    rate = int(name[:-4])
    numbers, times = numbers_and_times(write_video(tmp_path / name, rate, ticks))
    assert numbers == ticks
    assert times == pytest.approx(np.array(ticks) / rate, rel=1e-4)


def test_a_videos_rate_gives_the_velocities_unless_another_is_given(tmp_path):
    scene = synthetic.moving_scene(60, 6, zoom=0.15, step=1.5)
    frames = np.clip(scene.frames, 0, 255).astype(np.uint8)
    videos = [
        write_video(tmp_path / f"{label}.mkv", 750, range(6), list(images))
        for label, images in enumerate(zip(*frames))
    ]
    per_frame = gpumatch.track(frames, scene.cameras, scene.volume).velocities
    for fps, rate in (None, 750), (1, 1), (5000, 5000):
        tracks = gpumatch.track(videos, scene.cameras, scene.volume, fps=fps)
        assert tracks.velocities == pytest.approx(rate * per_frame, rel=1e-4)


def write_cine(path, seconds):
    setup = bytearray(1024)
    struct.pack_into("<H", setup, 142, len(setup))
    stamps = b"".join(struct.pack("<Q", (10**9 << 32) + int(time * 2**32) | 1) for time in seconds)
    block = struct.pack("<IHH", 8 + len(stamps), 1002, 0) + stamps
    table = 84 + len(setup) + len(block)
    count = len(seconds)
    data = struct.pack(
        "<2sHHHiIiIIIIII", b"CI", 44, 0, 1, 0, count, -2, count, 44, 84, table, 0, 10**9
    )
    data += struct.pack("<IiiHHI20x", 40, 8, 8, 1, 8, 0) + setup + block
    data += struct.pack("<q", table + 8 * count) * count + struct.pack("<II64x", 8, 64)
    path.write_bytes(data + bytes(64 * count))
    return path


@pytest.mark.parametrize(
    ("microseconds", "numbers"),
    [([-200, -100, 0, 200, 300], [-2, -1, 0, 2, 3]), ([0, 10, 5000, 5010], [-2, -1, 0, 1])],
    ids=["a missed pulse", "bursts"],
)
def test_a_cines_stamps(tmp_path, microseconds, numbers):
    seconds = np.array(microseconds) / 1e6
    found = numbers_and_times(write_cine(tmp_path / "a.cine", seconds))
    assert found == (numbers, pytest.approx(seconds, abs=1e-8))


@pytest.mark.parametrize(
    ("name", "rate", "step"),
    [("cine_781.cine", 9000, 1), ("cine_legacy.cine", 35087, 1), ("beam.mraw", 50_000, 2500)],
)
def test_real_files(outside_data, name, rate, step):
    numbers, times = numbers_and_times(outside_data / "formats" / name)
    assert set(np.diff(numbers)) == {step}
    assert np.diff(times) == pytest.approx(step / rate, rel=1e-3)


def test_photrons_rate_and_save_step(tmp_path):
    (tmp_path / "a.mraw").write_bytes(bytes(3 * 64))
    facts = "Record Rate(fps) : 500\nTotal Frame : 3\nStart Frame : 100\nSave Step : 4\n"
    (tmp_path / "a.cih").write_text(facts + "Image Width : 8\nImage Height : 8\nColor Bit : 8")
    assert numbers_and_times(tmp_path / "a.mraw") == ([100, 104, 108], [0.2, 0.208, 0.216])


@pytest.mark.parametrize("starts", [[0, 1000, 2000], [0, 1000, 2500]])
def test_daviss_double_frames(tmp_path, starts):
    lvpyio = pytest.importorskip("lvpyio")
    for number, start in enumerate(starts, 1):
        buffer = lvpyio.arrays_to_buffer([np.zeros((16, 16), "u2")] * 2)
        for frame, delay in zip(buffer, (0, 20)):
            frame.attributes["AcqTimeSeries"] = f"{start + delay} µs"
        lvpyio.write_buffer(buffer, str(tmp_path / f"B0000{number}.im7"))
    _, times = numbers_and_times(tmp_path)
    assert times == pytest.approx((np.array(starts)[:, None] + [0, 20]).ravel() / 1e6)
    assert sequences_of_paths([tmp_path], 1, lambda number: True).pulses == 2


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["t_0.000", "t_0.002", "t_0.004"], {0: 0, 1: 0.002, 2: 0.004}),
        (["img_0.010", "img_0.020", "img_0.040"], {0: 0.01, 1: 0.02, 3: 0.04}),
        (
            ["time=1.000", "time=1.033", "time=1.067", "time=1.100"],
            {n: 1 + n / 30 for n in range(4)},
        ),
        (["t_0.10", "t_0.20", "t_0.35", "t_0.45"], {0: 0.1, 1: 0.2, 2: 0.35, 3: 0.45}),
        ([f"{STAMP + each}" for each in (0, 1000, 2500)], {0: 0, 1: 1000, 2: 2500}),
        (["cam_0.10010", "cam_0.10020"], None),
    ],
    ids=lambda given: given[0] if isinstance(given, list) else "",
)
def test_times_in_names(tmp_path, names, times):
    stored = sequences(tmp_path, names).stored_times()
    assert (stored and stored.times) == (times and pytest.approx(times))

"""Files that claim more than they hold, and files beside a recording that are no frames."""

import struct
import zlib
from contextlib import closing

import numpy as np
import pytest
import tifffile
from PIL import Image

from gpumatch import GpumatchError
from gpumatch.io.images import davis_process
from gpumatch.io.images.formats import ImageReader, open_stack
from gpumatch.io.images.sequences import sequences_of_paths

IMAGE = np.random.default_rng(0).integers(0, 255, (32, 48)).astype(np.uint8)
MANY = 30_000_000
OME = (
    '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
    '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="48" '
    'SizeY="32" SizeC="1" SizeZ="1" SizeT="{}"><TiffData IFD="0" PlaneCount="{}"/></Pixels>'
    "</Image></OME>"
)


@pytest.mark.parametrize(
    "description",
    [
        f'{{"shape": [{MANY}, 32, 48], "truncated": true}}',
        f"ImageJ=1.11a\nimages={MANY}\nframes={MANY}\n",
        OME.format(MANY, 1),
        OME.format(1, MANY),
    ],
)
def test_a_tiff_that_claims_millions_of_frames(tmp_path, description):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE, description=description, metadata=None)
    with pytest.raises(GpumatchError, match=rf"a\.tif is damaged: it claims {MANY} images"):
        open_stack(tmp_path / "a.tif")


def test_a_png_and_an_mraw_that_claim_millions_of_frames(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(IMAGE).save(path, save_all=True, append_images=[Image.fromarray(~IMAGE)])
    data = bytearray(path.read_bytes())
    at = data.find(b"acTL")
    struct.pack_into(">I", data, at + 4, MANY)
    struct.pack_into(">I", data, at + 12, zlib.crc32(data[at : at + 12]))
    path.write_bytes(data)
    (tmp_path / "a.mraw").write_bytes(IMAGE.tobytes())
    facts = f"Total Frame : {MANY}\nImage Width : 48\nImage Height : 32\nColor Bit : 8"
    (tmp_path / "a.cih").write_text(facts)
    for name in "a.png", "a.mraw":
        with pytest.raises(GpumatchError, match=f"claims {MANY} images"):
            open_stack(tmp_path / name)


@pytest.mark.parametrize(("offset", "value"), [(8, -5), (12, 0), (20, 30_000)])
def test_an_im7_with_a_damaged_header(tmp_path, offset, value):
    path = tmp_path / "a.im7"
    pytest.importorskip("lvpyio").write_buffer(IMAGE.astype("u2"), str(path))
    data = bytearray(path.read_bytes())
    struct.pack_into("<i", data, offset, value)
    path.write_bytes(data)
    with pytest.raises(GpumatchError, match=r"a\.im7 is damaged: it claims"):
        open_stack(path)


@pytest.mark.parametrize("fault", ["os.abort()", "time.sleep(60)"])
def test_a_library_that_crashes_or_stalls_gives_an_error(tmp_path, monkeypatch, fault):
    pytest.importorskip("lvpyio")
    (tmp_path / "lvpyio.py").write_text(f"import os, time\nread_buffer = lambda path: {fault}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(davis_process, "PATIENCE", 2)
    with pytest.raises(ValueError, match="crashes or stalls"):
        davis_process._Helper().ask(tmp_path / "lvpyio.py", 0)


@pytest.mark.parametrize("given", ["run.set", "run", "run/*.im7"])
def test_daviss_own_images_are_no_frames(tmp_path, given):
    lvpyio = pytest.importorskip("lvpyio")
    buffers = [lvpyio.arrays_to_buffer([np.full((16, 16), n, "u2")] * 2) for n in (5, 6, 7, 0)]
    lvpyio.write_set(buffers[:3], str(tmp_path / "run.set"))
    for name in "Transformer0-dark", "Transformer1-bgnd", "Transformer0-scmos-1", "AnalogData":
        lvpyio.write_buffer(buffers[3], str(tmp_path / "run" / f"{name}.im7"))
    paths = sorted(tmp_path.glob(given))
    sequences = sequences_of_paths(paths, 2, lambda number: True)
    assert [sequences.read(n, ImageReader())[1][0, 0] for n in sequences.pages[0]] == [5, 6, 7]


def write_video(path, codec="ffv1", **options):
    av = pytest.importorskip("av")
    with av.open(str(path), "w", options=options) as file:
        stream = file.add_stream(codec, rate=30)
        stream.width, stream.height, stream.pix_fmt = 48, 32, "gray"
        for _ in range(8):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(IMAGE, format="gray")))
        file.mux(stream.encode())
    return path


@pytest.mark.parametrize("matrix", [(0, 1, -1, 0), (-1, 0, 0, -1), (0, -1, 1, 0)])
def test_a_video_is_turned_as_ffmpeg_says(tmp_path, matrix):
    path = write_video(tmp_path / "a.mov", "png")
    data = bytearray(path.read_bytes())
    a, b, c, d = (each << 16 for each in matrix)
    struct.pack_into(">9i", data, data.rindex(b"tkhd") + 44, a, b, 0, c, d, 0, 0, 0, 2**30)
    path.write_bytes(data)
    with pytest.importorskip("av").open(str(path)) as file:
        anticlockwise = next(file.decode(video=0)).rotation
    with closing(open_stack(path)) as stack:
        np.testing.assert_array_equal(stack.read(2), np.rot90(IMAGE, anticlockwise // 90))
        assert "display matrix" in stack.remarks["orientation"]


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.avi", {}), ("a.mkv", {}), ("a.mov", {"codec": "png", "movflags": "faststart"})],
)
def test_a_video_that_is_cut_short(tmp_path, name, options):
    path = write_video(tmp_path / name, **options)
    with closing(open_stack(path)) as stack:
        assert stack.count == 8
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(GpumatchError, match="cut short, by 4000 bytes"):
        open_stack(path)

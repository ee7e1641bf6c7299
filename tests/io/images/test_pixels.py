"""Every file gives the pixels that were written into it."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from gpumatch.errors import BadFile
from gpumatch.io.images.formats import ImageReader, Page
from gpumatch.io.images.sequences import sequences_of_paths

FRAMES = np.random.default_rng(0).integers(0, 4096, (5, 18, 24), dtype=np.uint16)
IMAGE = FRAMES[0]
COLOURS = np.moveaxis(FRAMES[:3], 0, -1)
BYTES = (FRAMES >> 4).astype(np.uint8)


def frames_in(path):
    """One camera's images, by number."""
    sequences = sequences_of_paths([path], 1, lambda number: True)
    reader = ImageReader()
    return {number: sequences.read(number, reader)[0] for number in sequences.pages[0]}


def assert_frames(path, expected, first=0):
    found = frames_in(path)
    assert list(found) == list(range(first, first + len(expected)))
    np.testing.assert_allclose(list(found.values()), expected, rtol=1e-6)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd", "lzma"])
@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_tiff_in_any_type_order_and_compression(tmp_path, byteorder, compression, dtype):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, IMAGE.astype(dtype), byteorder=byteorder, compression=compression)
    assert_frames(path, [IMAGE])


def test_colours_keep_all_their_bits(tmp_path):
    tifffile.imwrite(tmp_path / "mixed.tif", COLOURS, photometric="rgb")
    tifffile.imwrite(
        tmp_path / "planar.tif", FRAMES[:3], photometric="rgb", planarconfig="separate"
    )
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(COLOURS)))
    for path in tmp_path.iterdir():
        assert_frames(path, [COLOURS.mean(axis=2)])


def packed(image, bits):
    """Row by row, with the most significant bit first."""
    rows = ["".join(f"{value:0{bits}b}" for value in row) for row in image]
    return b"".join(int(row, 2).to_bytes(len(row) // 8, "big") for row in rows)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_packed_tiff(tmp_path, bits):
    image = IMAGE >> 2
    data = packed(image, bits)
    tags = {256: 24, 257: 18, 258: bits, 259: 1, 262: 1, 273: 8, 278: 18, 279: len(data)}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    head = b"II*\0" + struct.pack("<I", 8 + len(data))
    (tmp_path / "a.tif").write_bytes(
        head + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    )
    assert_frames(tmp_path / "a.tif", [image])


@pytest.mark.parametrize("image", [IMAGE, BYTES[0]])
def test_min_is_white(tmp_path, image):
    tifffile.imwrite(tmp_path / "a.tif", ~image, photometric="miniswhite")
    assert_frames(tmp_path / "a.tif", [image])


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_an_orientation_is_obeyed_as_pillow_does_and_told(tmp_path, orientation, dtype):
    picture = Image.fromarray(BYTES[0])
    picture.getexif()[274] = orientation
    tag = (274, "H", 1, orientation, True)
    tifffile.imwrite(tmp_path / "a.tif", BYTES[0].astype(dtype), extratags=[tag])
    reader = ImageReader()
    assert np.array_equal(reader.read(Page(tmp_path / "a.tif")), ImageOps.exif_transpose(picture))
    assert "orientation" in reader.remarks["orientation"]


def test_a_stacks_frames_are_those_of_its_series(tmp_path):
    tifffile.imwrite(tmp_path / "large.tif", FRAMES, imagej=True, truncate=True)
    both = np.stack([FRAMES, FRAMES], axis=1)
    tifffile.imwrite(tmp_path / "channels.tif", both, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "channels.ome.tif", both, metadata={"axes": "TCYX"})
    with tifffile.TiffWriter(tmp_path / "thumbnails.tif") as file:
        for frame in FRAMES:
            file.write(frame, metadata=None)
            file.write(frame[::3, ::3], subfiletype=1, metadata=None)
    for path in tmp_path.iterdir():
        assert_frames(path, FRAMES)


def test_the_part_without_a_number_comes_first(tmp_path):
    tifffile.imwrite(tmp_path / "run.ome.tif", FRAMES[:2])
    tifffile.imwrite(tmp_path / "run_1.ome.tif", FRAMES[2:], photometric="minisblack")
    assert_frames(tmp_path, FRAMES)


@pytest.mark.parametrize("name", ["a.bmp", "a.pgm", "a.png", "a.jpg"])
def test_pictures(tmp_path, name):
    Image.fromarray(BYTES[0]).save(tmp_path / name)
    assert_frames(tmp_path / name, [np.asarray(Image.open(tmp_path / name))])


def test_pgm_keeps_its_grey_levels(tmp_path):
    (tmp_path / "a.pgm").write_bytes(
        b"P5\n# a remark\n24 18\n4095\n" + IMAGE.astype(">u2").tobytes()
    )
    assert_frames(tmp_path / "a.pgm", [IMAGE])


def write_cine(path, frames=FRAMES, packing=0, compression=0):
    """With the first frame 2 before the trigger."""
    height, width = frames[0].shape
    bits = {256: 10, 1024: 12}.get(packing)
    images = [packed(each, bits) if bits else each[::-1].tobytes() for each in frames]
    setup = bytearray(11000)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 1000)  # the frame rate
    table = 84 + len(setup)
    header = struct.pack("<2sHHHiIiIIII8x", b"CI", 44, compression, 1, -2, 5, -2, 5, 44, 84, table)
    bitmap = struct.pack(
        "<IiiHHII16x", 40, width, height, 1, 8 * frames.itemsize, packing, len(images[0])
    )
    starts = table + 8 * len(images) + (8 + len(images[0])) * np.arange(len(images), dtype="<i8")
    body = b"".join(struct.pack("<II", 8, len(each)) + each for each in images)
    path.write_bytes(header + bitmap + setup + starts.tobytes() + body)


@pytest.mark.parametrize(("frames", "packing"), [(FRAMES, 0), (BYTES, 0), (FRAMES, 1024)])
def test_cine(tmp_path, frames, packing):
    write_cine(tmp_path / "a.cine", frames, packing)
    assert_frames(tmp_path / "a.cine", frames, first=-2)


def test_packed_10_bits_of_a_cine_are_made_linear(tmp_path):
    levels = np.linspace(64, 4064, FRAMES.size).reshape(FRAMES.shape)
    light = (levels - 64) / 4000
    signal = np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099)
    write_cine(tmp_path / "a.cine", np.rint(64 + 950 * signal).astype("u2"), packing=256)
    np.testing.assert_allclose(list(frames_in(tmp_path / "a.cine").values()), levels, atol=5)


def test_real_cines_agree_with_pims(outside_data):
    pims = pytest.importorskip("pims")
    for name in "cine_legacy.cine", "cine_781.cine":
        path = outside_data / "formats" / name
        with pims.Cine(str(path)) as theirs:
            assert np.array_equal(list(frames_in(path).values()), list(theirs))


def write_mraw(path, bits=16, header=".cih"):
    path.write_bytes(FRAMES.tobytes() if bits == 16 else packed(np.vstack(FRAMES), bits))
    text = (
        "#Camera Information Header\r\nTotal Frame : 5\r\nStart Frame : 7\r\nImage Width : 24\r\n"
        f"Image Height : 18\r\nColor Type : Mono\r\nColor Bit : {bits}\r\nFile Format : MRaw\r\n"
    )
    if header == ".cihx":
        text = (
            "\0\1\2<?xml?><cih><frameInfo><totalFrame>5</totalFrame><startFrame>7</startFrame>"
            "</frameInfo><imageDataInfo><resolution><width>24</width><height>18</height>"
            f"</resolution><colorInfo><bit>{bits}</bit></colorInfo></imageDataInfo></cih>\0"
        )
    path.with_suffix(header).write_bytes(text.encode())


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("header", [".cih", ".cihx"])
def test_mraw_by_either_file_or_their_folder(tmp_path, bits, header):
    write_mraw(tmp_path / "a.mraw", bits, header)
    for path in tmp_path, *tmp_path.iterdir():
        assert_frames(path, FRAMES, first=7)


def test_variants_are_refused_by_name(tmp_path):
    write_cine(tmp_path / "a.cine", compression=1)
    write_mraw(tmp_path / "b.mraw", bits=14)
    (tmp_path / "c.seq").write_bytes(bytes(100))
    for name, variant in ("a.cine", "JPEG"), ("b.mraw", "14 bits"), ("c.seq", "NorPix"):
        with pytest.raises(BadFile, match=variant) as refusal:
            frames_in(tmp_path / name)
        assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("name", ["a.cine", "b.cih", "c.cihx", "d.pgm", "e.tif"])
def test_damage_gives_an_error_or_frames_and_nothing_else(tmp_path, name):
    write_cine(tmp_path / "a.cine")
    write_mraw(tmp_path / "b.mraw")
    write_mraw(tmp_path / "c.mraw", 12, ".cihx")
    Image.fromarray(BYTES[0]).save(tmp_path / "d.pgm")
    tifffile.imwrite(tmp_path / "e.tif", FRAMES, imagej=True)
    path = tmp_path / name
    sound = path.read_bytes()
    random = np.random.default_rng(1)
    refusals = []
    for _ in range(300):
        data = bytearray(sound)
        for place in random.integers(0, min(len(data), 250), 2):
            data[place] = random.choice([0, 57, 127, 128, 255, random.integers(256)])
        path.write_bytes(data[: random.integers(len(data))] if random.random() < 0.2 else data)
        try:
            frames_in(path)
        except BadFile as error:
            refusals.append(str(error))
    assert len(refusals) > 30
    assert all(str(path.with_suffix("")) in text for text in refusals)


@pytest.mark.parametrize(
    ("name", "codec", "layout"), [("a.mkv", "ffv1", "gray16le"), ("a.mp4", "mpeg4", "yuv420p")]
)
def test_video_in_any_order(tmp_path, name, codec, layout):
    av = pytest.importorskip("av")
    levels = 20 + 2 * np.arange(90)
    with av.open(tmp_path / name, "w") as file:
        stream = file.add_stream(codec, 25, width=32, height=16, pix_fmt=layout)
        for level in levels:
            image = np.full((16, 32), 257 * level, "u2")
            file.mux(stream.encode(av.VideoFrame.from_ndarray(image, "gray16le")))
        file.mux(stream.encode())
    in_turn = frames_in(tmp_path / name)
    assert np.corrcoef([image.mean() for image in in_turn.values()], levels)[0, 1] > 0.999
    reader = ImageReader()
    for index in 80, 3, 4, 60, 89, 0:
        assert np.array_equal(reader.read(Page(tmp_path / name, index)), in_turn[index])


def test_davis_buffers_hold_all_cameras(tmp_path):
    lvpyio = pytest.importorskip("lvpyio")
    buffers = [lvpyio.arrays_to_buffer([frame, frame + 1]) for frame in FRAMES]
    lvpyio.write_set(buffers, str(tmp_path / "run.set"))
    (tmp_path / "singly").mkdir()
    for number, buffer in enumerate(buffers, 1):
        lvpyio.write_buffer(buffer, f"{tmp_path}/singly/B{number:05}.im7")
    for name in "run.set", "singly":
        sequences = sequences_of_paths([tmp_path / name], 2, lambda number: True)
        images = [sequences.read(number, ImageReader()) for number in range(1, 6)]
        assert np.array_equal(images, np.stack([FRAMES, FRAMES + 1], axis=1))

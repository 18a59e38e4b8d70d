import numpy as np
import pytest
from PIL import ExifTags, Image

from mpt_torch.io.video.decoding import decode_frames, probe
from tests.support.footage import difference, texture

IMAGE = texture(48, 64)


def test_images_come_in_natural_order_and_strays_are_skipped(tmp_path):
    for name, level in {"été 10.jpg": 100, "été 2.JPG": 20, "été 1.png": 10, "été 11.jpeg": 110}.items():
        Image.new("L", (8, 6), level).save(tmp_path / name)
    for name in ("Thumbs.db", "._été 2.JPG", "notes.txt"):
        (tmp_path / name).write_text("stray")
    (tmp_path / "old.jpg").mkdir()
    assert probe(tmp_path) == (None, 4, (6, 8))
    assert [frame.image[0, 0, 2] for frame in decode_frames(tmp_path)] == [10, 20, 100, 110]
    assert [frame[:2] for frame in decode_frames(tmp_path, 2, start=2, frame_rate=4)] == [(3, 0.5)]
    assert [frame.number for frame in decode_frames(tmp_path, 3, start=4)] == [4]


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_exif_orientation_is_followed(tmp_path, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(IMAGE)).save(tmp_path / f"1.{suffix}", exif=exif)
    assert difference(next(decode_frames(tmp_path)).image, IMAGE) < 12
    assert probe(tmp_path).size == (48, 64)


@pytest.mark.parametrize(("white", "name"), [(65535, "1.png"), (4095, "1.png"), (16383, "1.tif"), (1.0, "1.tif")])
def test_deep_grey_is_scaled_rather_than_clipped(tmp_path, white, name):
    Image.fromarray((IMAGE[..., 0] / 255 * white).astype(np.float32 if white == 1 else np.uint16)).save(tmp_path / name)
    assert difference(next(decode_frames(tmp_path)).image, IMAGE[..., [0, 0, 0]]) < 1


@pytest.mark.parametrize("mode", ["RGBA", "P", "CMYK"])
def test_other_colour_modes(tmp_path, mode):
    Image.fromarray(IMAGE).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / "1.tiff")
    assert difference(next(decode_frames(tmp_path)).image, IMAGE) < 12


def test_an_image_of_another_size_is_fitted_with_a_warning(tmp_path):
    Image.fromarray(IMAGE).save(tmp_path / "1.png")
    Image.fromarray(IMAGE).resize((128, 96)).save(tmp_path / "2.png")
    with pytest.warns(UserWarning, match="2.png differs in size"):
        (frame,) = decode_frames(tmp_path, start=2)
    assert difference(frame.image, IMAGE) < 6


@pytest.mark.parametrize("kept", [0, 30, 1000])
@pytest.mark.parametrize("name", ["2.jpg", "2.png"])
def test_a_damaged_image_is_named(tmp_path, name, kept):
    for file in ("1.jpg", name):
        Image.fromarray(IMAGE).save(tmp_path / file)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:kept])
    with pytest.raises(ValueError, match=name):
        list(decode_frames(tmp_path))


@pytest.mark.parametrize("side", [9000, 60_000])
def test_an_image_past_the_limit_is_refused_by_its_header(tmp_path, side):
    Image.new("L", (4, 4)).save(path := tmp_path / "1.bmp")
    data = path.read_bytes()
    path.write_bytes(data[:18] + side.to_bytes(4, "little") * 2 + data[26:])
    with pytest.raises(ValueError, match="the limit is 67,108,864 pixels"):
        probe(tmp_path)

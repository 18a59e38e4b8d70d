from fractions import Fraction

import av
import numpy as np
import pytest

from mpt_torch.io.video.decoding import decode_frames, probe
from mpt_torch.io.video.orientation import Upright
from tests.support.footage import difference, encode, hiss, panning, texture

IMAGES = panning(90)
STACK = np.array(IMAGES, np.int16)[:, ::4, ::4]
FORMS = {
    "h264.mp4": {"muxer": {"movflags": "+faststart"}},
    "open-gop.mp4": {"x264-params": "open-gop=1:b-adapt=0"},
    "intra-refresh.mp4": {"x264-params": "intra-refresh=1"},
    "fragments.mp4": {"muxer": {"movflags": "frag_keyframe+empty_moov"}},
    "hevc.mov": {"codec": "libx265", "x265-params": "log-level=none:pools=none", "preset": "ultrafast"},
    "h264.mkv": {"rate": Fraction(30000, 1001)},
    "vp9.webm": {"codec": "libvpx-vp9", "cpu-used": "8", "rate": 30},
    "b-frames.avi": {},
    "mpeg4.avi": {"codec": "mpeg4", "bf": "2"},
    "mjpeg.avi": {"codec": "mjpeg", "pixels": "yuvj422p"},
    "h264.ts": {},
    "mpeg2.mpg": {"codec": "mpeg2video", "bf": "2"},
    "h264.flv": {"rate": 30},
    "wmv2.wmv": {"codec": "wmv2"},
    "raw.h264": {},
}


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("caméra 1: forms")
    return {name: encode(folder / name, IMAGES, **options) for name, options in FORMS.items()}


def which(image):
    """The index of the most similar of `IMAGES`."""
    return np.abs(STACK - image[::4, ::4]).sum((1, 2, 3)).argmin()


def contents(frames):
    return [(frame.number, frame.time, frame.bookmark, frame.image.tobytes()) for frame in frames]


@pytest.mark.parametrize("name", FORMS)
def test_every_frame_comes_in_order_at_an_even_pace(videos, name):
    frames, footage, rate = list(decode_frames(videos[name])), probe(videos[name]), FORMS[name].get("rate", 25)
    assert [frame.number for frame in frames] == list(range(1, 91))
    assert [which(frame.image) for frame in frames] == list(range(90))
    assert [frame.time for frame in frames] == pytest.approx([index / rate for index in range(90)], abs=1e-9)
    assert (footage.frame_rate, footage.size) == (pytest.approx(rate), (48, 64))
    assert footage.length is None or abs(footage.length - 90) < 20


@pytest.mark.parametrize("name", FORMS)
def test_a_resumed_read_gives_the_frames_of_an_undisturbed_one(videos, name):
    whole = list(decode_frames(videos[name], 2))
    assert contents(whole) == contents(decode_frames(videos[name]))[::2]
    for index in (1, 18, 23, 30, 44):
        for bookmark in (whole[index].bookmark, None, 10**9):
            resumed = decode_frames(videos[name], 2, start=whole[index].number, bookmark=bookmark)
            assert contents(resumed) == contents(whole[index:])


def test_a_bookmark_skips_the_frames_before_it(videos, tmp_path):
    last = list(decode_frames(videos["h264.mp4"]))[-1]
    with av.open(str(videos["h264.mp4"])) as container:
        position = list(container.demux())[20].pos
    data = bytearray(videos["h264.mp4"].read_bytes())
    data[position : position + 8] = b"\xff" * 8
    (path := tmp_path / "holed.mp4").write_bytes(data)
    assert contents(decode_frames(path, start=90, bookmark=last.bookmark)) == contents([last])
    with pytest.raises(ValueError, match="damaged after frame"):
        list(decode_frames(path, start=90))


def test_only_the_frames_of_a_stride_are_converted(videos, monkeypatch):
    converted = []
    monkeypatch.setattr(Upright, "pixels", lambda _, frame: converted.append(frame))
    assert [frame.number for frame in decode_frames(videos["h264.mp4"], 40, start=2)] == [41, 81]
    assert len(converted) == 2


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_variable_rate_keeps_its_times_unless_a_rate_is_given(tmp_path, suffix):
    times = [0, 40, 80, 200, 240, 1000, 1017, 1080]
    path = encode(tmp_path / f"phone{suffix}", IMAGES[:8], times=[500 + time for time in times])
    assert [frame.time * 1000 for frame in decode_frames(path)] == pytest.approx(times, abs=1)
    assert [frame.time for frame in decode_frames(path, frame_rate=2)] == [index / 2 for index in range(8)]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_rotation_tag_is_followed(tmp_path, turns, mirrored):
    path = encode(
        tmp_path / "phone.mp4", IMAGES[:2], prepare=lambda stream: stream.set_display_rotation(90 * turns, mirrored)
    )
    shown = np.rot90(IMAGES[1], turns)[:, :: -1 if mirrored else 1]
    assert difference(list(decode_frames(path))[1].image, shown) < 12
    assert probe(path).size == shown.shape[:2]


@pytest.mark.parametrize("pixels", ["gray", "gray16le", "yuv420p10le", "yuv444p", "yuv420p", "bgra"])
def test_grey_deep_and_odd_sized_frames(tmp_path, pixels):
    image = texture(47, 61)[..., [0, 0, 0] if "gray" in pixels else [0, 1, 2]]
    (frame,) = decode_frames(encode(tmp_path / "odd.mkv", [np.ascontiguousarray(image)], "ffv1", pixels=pixels))
    assert difference(frame.image, image) < 8
    assert (frame.image.dtype, frame.image.flags.c_contiguous, frame.image.flags.writeable) == (np.uint8, True, True)


@pytest.mark.parametrize(("turns", "size"), [(0, (48, 128)), (1, (128, 48))])
def test_pixels_that_are_not_square_are_stretched(tmp_path, turns, size):
    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        stream.set_display_rotation(90 * turns)

    (frame,) = decode_frames(encode(tmp_path / "wide.mp4", IMAGES[:1], prepare=prepare))
    assert frame.image.shape[:2] == size
    assert difference(frame.image, np.rot90(IMAGES[0].repeat(2, 1), turns)) < 12


def test_joined_recordings_keep_one_size_and_time_goes_on(tmp_path):
    large, tall = IMAGES[0].repeat(2, 0).repeat(2, 1), np.full((96, 32, 3), 200, np.uint8)
    parts = [encode(tmp_path / "part.ts", [image] * 5).read_bytes() for image in (IMAGES[0], large, tall)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    frames = list(decode_frames(tmp_path / "joined.ts"))
    assert [frame.time for frame in frames] == pytest.approx(np.arange(15) / 25)
    assert difference(frames[7].image, IMAGES[0]) < 12
    assert frames[12].image[24, [0, 32, 63], 0].tolist() == pytest.approx([0, 200, 0], abs=3)


@pytest.mark.parametrize("name", ["h264.ts", "mpeg2.mpg"])
def test_a_recording_may_begin_between_key_frames(videos, tmp_path, name):
    (tmp_path / name).write_bytes(videos[name].read_bytes()[188 * 11 if name == "h264.ts" else 2048 :])
    frames = list(decode_frames(tmp_path / name))
    assert 60 < len(frames) < 90
    assert which(frames[0].image) == 90 - len(frames)


@pytest.mark.parametrize("name", [name for name in FORMS if name not in ("raw.h264", "mpeg2.mpg")])
def test_a_truncated_video_is_an_error(videos, tmp_path, name):
    data = videos[name].read_bytes()
    for share in (0.01, 0.3, 0.61, 0.9):
        (tmp_path / name).write_bytes(data[: int(len(data) * share)])
        with pytest.raises(ValueError, match=f"{name}.* (truncated|no frame)"):
            list(decode_frames(tmp_path / name))


@pytest.mark.parametrize("name", [name for name in FORMS if name not in ("raw.h264", "wmv2.wmv")])
def test_a_hole_never_loses_frames_in_silence(videos, tmp_path, name):
    data = bytearray(videos[name].read_bytes())
    data[len(data) // 2 : len(data) // 2 + len(data) // 8] = bytes(len(data) // 8)
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=f"{name}.* damaged"):
        list(decode_frames(tmp_path / name))


@pytest.mark.parametrize("name", ["vp9.webm", "mjpeg.avi", "h264.flv"])
def test_whole_frames_that_are_wiped_out_are_missed(videos, tmp_path, name):
    with av.open(str(videos[name])) as container:
        keys = [packet.pos for packet in container.demux() if packet.is_keyframe]
    data = bytearray(videos[name].read_bytes())
    first, stop = keys[len(keys) // 2], keys[len(keys) // 2 + 2] - 32
    data[first - 8 : stop] = bytes(stop - first + 8)
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        list(decode_frames(tmp_path / name))


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts"])
def test_sound_that_outlasts_an_uneven_picture_is_no_damage(tmp_path, suffix):
    times = [0, 40, 80, 400, 440, 900]
    path = encode(tmp_path / f"talk{suffix}", IMAGES[:6], times=times, sound=4)
    assert [frame.time * 1000 for frame in decode_frames(path)] == pytest.approx(times, abs=1)


@pytest.mark.parametrize("suffix", [".mkv", ".flv"])
def test_a_time_lapse_is_no_damage(tmp_path, suffix):
    frames = decode_frames(encode(tmp_path / f"slow{suffix}", IMAGES[:9], rate=1))
    assert [frame.time for frame in frames] == list(range(9))


def test_data_after_the_end_is_no_damage(videos, tmp_path):
    for name in ("h264.mp4", "mpeg4.avi", "h264.mkv"):
        (tmp_path / name).write_bytes(videos[name].read_bytes() + b"a phone's own trailer")
        assert len(list(decode_frames(tmp_path / name))) == 90


def test_what_is_no_video_is_named(tmp_path):
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "page.mp4").write_text("<html>Not found</html>")
    with av.open(str(tmp_path / "sound.mp4"), "w") as container:
        container.mux(hiss(container.add_stream("aac", 8000), 1))
    for name, reason in {"empty": "no video", "page": "no video", "sound": "no video stream", "gone": "read"}.items():
        with pytest.raises(ValueError, match=f"{name}.mp4 .*{reason}"):
            probe(tmp_path / f"{name}.mp4")


def test_a_frame_past_the_limit_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"is 16400x16; the limit is .* 16,384 a side"):
        probe(encode(tmp_path / "long.mkv", [np.zeros((16, 16400, 3), np.uint8)], "ffv1"))

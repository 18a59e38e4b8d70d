"""Sound video is never refused, and what is left of a damaged one keeps its numbers and times."""

import gc
import re

import av
import numpy as np
import pytest
from PIL import Image

from mpt_torch.io.video.decoding import ReadLog, Span, decode_frames, probe
from tests.support.footage import difference, encode, panning
from tests.support.mutation import check_parser

IMAGES = panning(90, 96, 128)
HEVC = {"codec": "libx265", "x265-params": "log-level=none:pools=none:keyint=12:open-gop=0", "preset": "ultrafast"}
CLUSTERS = {"muxer": {"cluster_time_limit": "400"}}  # Matroska loses the rest of a damaged cluster
FORMS = {
    "h264.mp4": {"muxer": {"movflags": "+faststart"}},
    "hevc.mov": HEVC | {"muxer": {"movflags": "+faststart"}},
    "h264.mkv": CLUSTERS,
    "vp9.webm": {"codec": "libvpx-vp9", "cpu-used": "8"} | CLUSTERS,
    "mpeg4.avi": {"codec": "mpeg4"},
    "mjpeg.avi": {"codec": "mjpeg", "pixels": "yuvj422p"},
    "h264.ts": {},
    "h264.flv": {},
    "wmv2.wmv": {"codec": "wmv2"},
}


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    return {name: encode(folder / name, IMAGES, **options) for name, options in FORMS.items()}


def contents(frames):
    return [(frame.number, frame.time, frame.image.tobytes()) for frame in frames]


def holed(source, path, first=0.45, share=0.1):
    data = bytearray(source.read_bytes())
    start, count = int(len(data) * first), int(len(data) * share)
    data[start : start + count] = bytes(count)
    path.write_bytes(data)
    return path


def test_a_cameras_malformed_metadata_is_no_damage(shared):
    log = ReadLog()
    for threads in (1, 3):
        assert len(list(decode_frames(shared / "data/files/camera_metadata.mp4", threads=threads, log=log))) == 36
    assert not log.gaps


@pytest.mark.parametrize(("name", "header"), [("raw.h264", b"\x06"), ("raw.hevc", b"\x4e\x01")])
def test_a_message_that_overruns_its_packet_changes_no_picture(tmp_path, name, header):
    clean = encode(tmp_path / name, IMAGES[:20], **(HEVC if "hevc" in name else {}))
    message = b"\x00\x00\x00\x01" + header + b"\x05\xc8camera\x80"
    slices = rb"(?=\x00\x00\x00\x01[\x00\x02]\x01)" if "hevc" in name else rb"(?=\x00\x00\x00\x01[\x01\x41])"
    data, count = re.subn(slices, lambda _: message, clean.read_bytes())
    (flawed := tmp_path / f"flawed-{name}").write_bytes(data)
    assert count > 10
    assert contents(decode_frames(flawed)) == contents(decode_frames(clean))


@pytest.mark.parametrize("tag", ["colorspace", "color_trc", "color_primaries"])
def test_no_colour_tag_is_refused(tmp_path, tag):
    for value in range(1, 19):

        def prepare(stream, value=value):
            setattr(stream.codec_context, tag, value)

        planes = [av.VideoFrame.from_ndarray(IMAGES[0], format="rgb24").reformat(format="yuv420p").to_ndarray()]
        with av.open(str(path := tmp_path / f"{value}.mp4"), "w") as container:
            stream = container.add_stream("libx264", 25, {"threads": "1"}, width=128, height=96)
            prepare(stream)
            container.mux([*stream.encode(av.VideoFrame.from_ndarray(planes[0], format="yuv420p")), *stream.encode()])
        (frame,) = decode_frames(path)
        assert difference(frame.image, IMAGES[0]) < 16
        assert difference(frame.pixels.scaled(48, 64), IMAGES[0][::2, ::2]) < 22
        assert frame.pixels.grey(24, 32).std() > 10


@pytest.mark.parametrize("name", [name for name in FORMS if name != "wmv2.wmv"])
def test_frames_after_a_hole_keep_their_numbers_and_the_gaps_list_the_rest(videos, tmp_path, name):
    path, log = holed(videos[name], tmp_path / name), ReadLog()
    for threads in (1, 3):
        with pytest.raises(ValueError, match=r"damaged.*--skip-damaged"):
            list(decode_frames(path, threads=threads))
    whole, left = contents(decode_frames(videos[name])), contents(decode_frames(path, skip_damaged=True, log=log))
    assert left[:10] == whole[:10]
    assert left[-12:] == whole[-12:]
    assert [time for _, time, _ in left] == pytest.approx([(number - 1) / 25 for number, _, _ in left])
    lost = [number for gap in log.gaps for number in range(gap.first, gap.last + 1)]
    assert lost
    assert sorted([*lost, *(number for number, _, _ in left)]) == list(range(1, 91))
    assert log.gaps[0].start == pytest.approx((log.gaps[0].first - 1) / 25)


def test_a_resumed_read_of_a_damaged_video_gives_the_same_frames_and_gaps(videos, tmp_path):
    path, log = holed(videos["h264.mp4"], tmp_path / "holed.mp4"), ReadLog()
    whole = list(decode_frames(path, skip_damaged=True, log=log))
    for index in (20, len(whole) - 25, len(whole) - 1):
        place, again = {"start": whole[index].number, "bookmark": whole[index].bookmark}, ReadLog()
        assert contents(decode_frames(path, skip_damaged=True, log=again, **place)) == contents(whole[index:])
        assert again == log


def test_a_lost_first_frame_does_not_renumber_the_rest(videos, tmp_path):
    with av.open(str(videos["h264.mp4"])) as container:
        first = next(container.demux())
    data = bytearray(videos["h264.mp4"].read_bytes())
    data[first.pos : first.pos + first.size] = bytes(first.size)
    (path := tmp_path / "headless.mp4").write_bytes(data)
    left = contents(decode_frames(path, skip_damaged=True, log=(log := ReadLog())))
    assert left[-70:] == contents(decode_frames(videos["h264.mp4"]))[-70:]
    assert log.gaps[0].first == 1


@pytest.mark.parametrize("name", FORMS)
def test_a_truncated_video_is_read_as_far_as_it_goes(videos, tmp_path, name):
    data, log = videos[name].read_bytes(), ReadLog()
    (path := tmp_path / name).write_bytes(data[: len(data) * 7 // 10])
    with pytest.raises(ValueError, match=r"truncated.*--skip-damaged"):
        probe(path)
    left = contents(decode_frames(path, skip_damaged=True, log=log))
    assert probe(path, skip_damaged=True).size == (96, 128)
    assert left[:30] == contents(decode_frames(videos[name]))[:30]
    assert re.fullmatch(r"the frames from \d\d on \(0:00:0\d.\d\d\) are missing or damaged", log.gaps[-1].describe())


def test_a_damaged_image_is_skipped(tmp_path):
    for number, image in enumerate(IMAGES[:5], 1):
        Image.fromarray(image).save(tmp_path / f"{number}.png")
    for number in (1, 4):
        (tmp_path / f"{number}.png").write_bytes((tmp_path / f"{number}.png").read_bytes()[:200])
    with pytest.raises(ValueError, match=r"1\.png is damaged.*--skip-damaged"):
        probe(tmp_path)
    frames = list(decode_frames(tmp_path, skip_damaged=True, log=(log := ReadLog())))
    assert [frame.number for frame in frames] == [2, 3, 5]
    assert np.array_equal(frames[2].image, IMAGES[4])
    assert [gap[:2] for gap in log.gaps] == [(1, 1), (4, 4)]


@pytest.mark.parametrize("name", FORMS)
def test_options_change_no_frame_of_a_sound_video(videos, name):
    whole, log = contents(decode_frames(videos[name])), ReadLog()
    assert contents(decode_frames(videos[name], skip_damaged=True, log=log)) == whole
    assert (log.gaps, log.last_number) == ([], 90)
    assert contents(decode_frames(videos[name], threads=3)) == whole
    assert contents(decode_frames(videos[name], 2, span=Span(2.2, 3), log=log)) == whole[56:75:2]
    assert log.last_number == 75
    slow = decode_frames(videos[name], span=Span(5, 6), frame_rate=10)
    assert [(frame.number, frame.time) for frame in slow] == [(index + 1, index / 10) for index in range(50, 60)]


def test_a_late_piece_of_a_variable_rate_is_reached_without_decoding_the_start(tmp_path):
    times = np.cumsum(np.random.default_rng(0).choice([40, 40, 120], 90)).tolist()
    path = encode(tmp_path / "phone.mp4", IMAGES, times=times, muxer={"movflags": "+faststart"})
    expected = [own for own in contents(decode_frames(path)) if own[1] >= 4.5]
    assert len(expected) > 10
    assert contents(decode_frames(holed(path, tmp_path / "holed.mp4", 0.35, 0.01), span=Span(4.5))) == expected


@pytest.mark.parametrize("skip_damaged", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_mutated_containers_give_frames_or_one_line(tmp_path, name, skip_damaged):
    def parse(path):
        size = probe(path, skip_damaged).size
        frames = list(decode_frames(path, skip_damaged=skip_damaged, log=(log := ReadLog())))
        assert all(frame.image.shape[:2] == size for frame in frames)
        assert (np.diff([[frame.number, frame.time] for frame in frames] or [[0, 0]], axis=0) > 0).all()
        assert all(gap.describe() for gap in log.gaps)
        list(decode_frames(path, skip_damaged=skip_damaged, span=Span(1.5)))

    sample = encode(tmp_path / f"sound-{name}", IMAGES[:8], rate=4, **FORMS[name]).read_bytes()
    outcomes = check_parser(parse, sample, tmp_path / name, count=40, seed=skip_damaged)
    assert outcomes["refused"]


@pytest.mark.parametrize("name", FORMS)
def test_a_decoder_is_freed_without_a_garbage_collection(videos, name):
    def decoders():
        return sum(type(thing) is av.VideoCodecContext for thing in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = decoders()
        probe(videos[name])
        next(decode_frames(videos[name], span=Span(2.0)))
        assert len(list(decode_frames(videos[name], threads=2))) == len(IMAGES)
        assert decoders() == before
    finally:
        gc.enable()

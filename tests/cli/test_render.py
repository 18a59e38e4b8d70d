import av
import numpy as np
import pytest

from mpt_torch.io.video.decoding import decode_frames, probe
from mpt_torch.io.video.drawing import colour_of, draw_tracks
from tests.support.commands import mpt
from tests.support.footage import difference, encode, panning

GREY = np.full((121, 161, 3), 90, np.uint8)


def rows(frames, track=3):
    """A box whose left edge is at 10 times the frame."""
    return "".join(f"{frame},{track},{10 * frame},50,40,50,0.9,-1,-1,-1\n" for frame in frames)


def outlined(frame, left, track=3):
    """Whether the left edge of a box is drawn there. H.264 halves the resolution of colour."""
    return np.abs(frame.image[70:90, left : left + 2].mean((0, 1)) - colour_of(track)).max() < 40


@pytest.fixture
def folders(tmp_path):
    for name in ("in", "out"):
        (tmp_path / name).mkdir()
    return tmp_path / "in", tmp_path / "out"


def test_the_video_is_what_browsers_play_and_keeps_its_times(folders):
    source, results = folders
    times = [0, 40, 80, 300, 340, 900]
    encode(source / "cam.mkv", [GREY] * 6, "ffv1", times=times)
    (results / "cam.txt").write_text(rows([2, 1, 3, 5]))
    mpt("render", source, results)
    data, frames = (results / "cam.mp4").read_bytes(), list(decode_frames(results / "cam.mp4"))
    assert data.index(b"moov") < data.index(b"mdat")
    with av.open(str(results / "cam.mp4")) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt, codec.width, codec.height) == ("h264", "yuv420p", 162, 122)
        assert container.duration / 1000 == pytest.approx(940, abs=5)
    assert [frame.time * 1000 for frame in frames] == pytest.approx(times, abs=1)
    assert [outlined(frame, 10 * frame.number) for frame in frames] == [True, True, True, False, True, False]


def test_colours_survive_and_a_turned_video_comes_out_upright(folders):
    source, results = folders
    images = [np.full((48, 64, 3), (220, 30, 40), np.uint8), *panning(1)]
    encode(source / "phone.mp4", images, prepare=lambda stream: stream.set_display_rotation(90))
    (results / "phone.txt").touch()
    mpt("render", source / "phone.mp4", "--results", results / "phone.txt", "-o", results / "look.mp4")
    red, textured = decode_frames(results / "look.mp4")
    assert difference(red.image, np.rot90(images[0])) < 5
    assert difference(textured.image, np.rot90(images[1])) < 16


@pytest.mark.parametrize(("numbers", "shift"), [([1, 4, 7], 0), (range(7), -1)])
def test_strided_results_and_those_that_count_from_zero_sit_on_their_frames(folders, numbers, shift):
    source, results = folders
    encode(source / "cam.mkv", [GREY] * 7, "ffv1")
    (results / "cam.txt").write_text(rows(numbers))
    mpt("render", source, results)
    assert [outlined(frame, 10 * (frame.number + shift)) for frame in decode_frames(results / "cam.mp4")] == [True] * 7


def test_without_frames_the_background_is_plain_and_long_gaps_are_cut(folders):
    source, results = folders
    (source / "det").mkdir()
    (source / "det/det.txt").write_text(rows([1], -1))
    (source / "seqinfo.ini").write_text("[Sequence]\nframeRate=2\n")
    (results / "in.txt").write_text(rows([1, 2]) + "2000000000,4,10,50,40,50,0.9,-1,-1,-1\n")
    mpt("render", source, results)
    assert probe(results / "in.mp4")[:2] == (2, 22)
    assert [frame.image[40:].max() > 200 for frame in decode_frames(results / "in.mp4", 7)] == [1, 0, 0, 1]


def test_one_bad_source_stops_no_other_and_leaves_no_file(folders):
    source, results = folders
    for name in ("cut", "good", "short", "untracked"):
        encode(source / f"{name}.mkv", [GREY] * 3, "ffv1")
    (source / "cut.mkv").write_bytes((source / "cut.mkv").read_bytes()[:-100])
    for name, frames in {"cut": [1], "good": [1], "short": [1, 2, 9]}.items():
        (results / f"{name}.txt").write_text(rows(frames))
    mpt("render", source, results, status=1)
    assert [path.name for path in results.iterdir() if path.suffix != ".txt"] == ["good.mp4"]


def test_footage_is_never_overwritten_but_an_earlier_rendering_is(folders):
    source, results = folders
    footage = encode(source / "cam.mp4", panning(2)).read_bytes()
    (results / "cam.txt").write_text(rows([1]))
    (results / "cam.mp4").write_bytes(footage)
    for output in (source, results):
        mpt("render", source, results, "-o", output, status=1)
        assert (output / "cam.mp4").read_bytes() == footage
    for _ in range(2):
        mpt("render", source, results, "-o", results / "videos")


def test_a_trail_follows_the_feet_and_wild_boxes_do_no_harm():
    tracks = np.array([[1, 3, 0, 50, 20, 100], [2, 3, 100, 50, 120, 100], [2, 4, -1e12, -1e12, 1e12, 1e12]])
    image = draw_tracks(GREY, tracks, 2)
    assert tuple(image[100, 60]) == colour_of(3)
    assert tuple(draw_tracks(GREY, tracks, 2, trail=0)[100, 60]) == (90, 90, 90)

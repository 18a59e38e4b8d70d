import av
import numpy as np
import pytest
from PIL import Image

from mpt_torch.io.rendering import render_source
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.tables.results import write_tracks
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
    with pytest.warns(UserWarning, match="no footage to draw on"):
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
    assert [path.name for path in results.iterdir() if path.suffix != ".txt" and path.name != ".mpt"] == ["good.mp4"]


def test_footage_is_never_overwritten_but_an_earlier_rendering_is(folders):
    source, results = folders
    footage = encode(source / "cam.mp4", panning(2)).read_bytes()
    (results / "cam.txt").write_text(rows([1]))
    (results / "cam.mp4").write_bytes(footage)
    mpt("render", source, results, "-o", source, status=1)
    with pytest.warns(UserWarning, match="set aside as cam.1.mp4"):
        mpt("render", source, results)
    (results / "cam.txt").write_text(rows([2]))
    mpt("render", source, results)
    assert (source / "cam.mp4").read_bytes() == (results / "cam.1.mp4").read_bytes() == footage
    assert sorted(path.name for path in results.glob("*.mp4")) == ["cam.1.mp4", "cam.mp4"]


def test_a_piece_is_drawn_from_time_zero_with_its_own_boxes(folders):
    source, results = folders
    encode(source / "cam.mkv", [GREY] * 10, "ffv1", times=range(0, 1000, 100))
    (results / "cam.txt").write_text(rows(range(1, 11)))
    mpt("render", source, results, "--start", "0.3", "--end", "0:00.6")
    frames = list(decode_frames(results / "cam.mp4"))
    assert [outlined(frame, 10 * (frame.number + 3)) for frame in frames] == [True] * 3
    with av.open(str(results / "cam.mp4")) as container:
        assert container.start_time == 0
    mpt("render", source, results, "--start", "5", status=1)
    with pytest.raises(ValueError, match="not after"):
        mpt("render", source, results, "--start", "2", "--end", "1")


def test_the_piece_that_was_tracked_is_the_piece_that_is_drawn(folders, tmp_path):
    source, results = folders
    video = encode(source / "cam.mkv", [GREY] * 10, "ffv1", times=range(0, 400, 40))
    (tmp_path / "boxes.txt").write_text(rows(range(1, 11), -1))
    options = ("--preset", "bytetrack", "--reid", "none", "--start", 0.12, "--end", 0.28, "--render")
    mpt("track", video, "--detections", tmp_path / "boxes.txt", "-o", results, *options)
    mpt("render", video, results, "-o", tmp_path / "again.mp4")
    at_once, later = (list(decode_frames(path)) for path in (results / "cam.mp4", tmp_path / "again.mp4"))
    assert len(at_once) == len(later) == 4
    assert np.ptp(later[-1].image, axis=2).max() > 100
    assert max(difference(one.image, other.image) for one, other in zip(at_once, later, strict=True)) < 1


def test_damage_is_skipped_on_request_and_boxes_stay_on_their_frames(folders):
    source, results = folders
    (images := source / "cam").mkdir()
    for number in range(1, 7):
        Image.fromarray(GREY).save(images / f"{number}.png")
    (images / "3.png").write_bytes(b"no image")
    (results / "cam.txt").write_text(rows(range(1, 7)))
    mpt("render", images, results, status=1)
    mpt("render", images, results, "--skip-damaged")
    frames = list(decode_frames(results / "cam.mp4"))
    assert [round(frame.time * 30) + 1 for frame in frames] == [1, 2, 4, 5, 6]
    assert all(outlined(frame, 10 * (round(frame.time * 30) + 1)) for frame in frames)


def panned_scene(folder, step=6, count=13):
    """The camera pans past a post that stands still. Gives the source, its tracks and the true warps."""
    noise = np.random.default_rng(0).integers(40, 140, (30, 70), np.uint8)
    ground = np.asarray(Image.fromarray(noise).resize((560, 240), Image.Resampling.BICUBIC).convert("RGB"))
    encode(folder / "cam.mkv", [ground[:, step * at : step * at + 320].copy() for at in range(count)], "ffv1")
    tracks = np.array([[at + 1, 3, 200 - step * at, 100, 220 - step * at, 160] for at in range(count)], float)
    warps = np.tile(np.eye(3), (count, 1, 1))
    warps[1:, 0, 2] = -step
    return find_sources([folder])[0], tracks, warps


def coloured_columns(video):
    """For each frame, how many columns hold anything but grey."""
    return [int((np.ptp(frame.image, axis=2) > 70).any(0).sum()) for frame in decode_frames(video)]


@pytest.mark.parametrize("stride", [1, 3])
def test_what_stands_still_leaves_no_trail_when_the_camera_pans(folders, stride):
    source, tracks, warps = panned_scene(folders[0])
    if stride > 1:
        warps[:, 0, 2] *= stride * (np.arange(len(warps)) % stride == 0)
    seen = []
    render_source(source, tracks[::stride], folders[1] / "a.mp4", warps=warps, progress=lambda *at: seen.append(at))
    render_source(source, tracks[::stride], folders[1] / "b.mp4")
    assert max(coloured_columns(folders[1] / "a.mp4")) < 26 < 70 < coloured_columns(folders[1] / "b.mp4")[-1]
    assert seen == [(done, 13) for done in range(1, 14)]


def test_render_finds_the_motion_that_is_not_stored(folders):
    _, tracks, _ = panned_scene(folders[0])
    write_tracks(folders[1] / "cam.txt", np.insert(tracks, 6, 1, 1))
    mpt("render", *folders)
    assert max(coloured_columns(folders[1] / "cam.mp4")) < 26
    mpt("render", *folders, "--cmc", "none")
    assert coloured_columns(folders[1] / "cam.mp4")[-1] > 70


def test_a_label_has_the_class_name_if_there_are_several_classes(folders):
    source, results = folders
    encode(source / "cam.mkv", [GREY], "ffv1")
    widths = []
    tracks = np.array([[1, 3, 10, 50, 20, 100, 1, 2], [1, 4, 900, 50, 920, 100, 1, 0]])
    for count, name in ((1, "traffic light"), (2, "v\u00e9lo"), (2, "traffic light")):
        write_tracks(results / "cam.csv", tracks[:count], "csv", class_names={0: "person", 2: name})
        mpt("render", source, results, "--cmc", "none")
        widths += coloured_columns(results / "cam.mp4")
    assert widths[0] + 20 < widths[1] < widths[2] - 20


@pytest.mark.parametrize("height", [1080, 2160])
def test_lines_and_labels_keep_their_size_on_the_screen(height):
    box = np.array([0.2, 0.3, 0.4, 0.8]) * height
    image = draw_tracks(np.zeros((height, height * 16 // 9, 3), np.uint8), np.array([[1, 3, *box]]), 1)
    coloured = (image == colour_of(3)).all(2)
    assert coloured[height // 2].sum() / 2 > height / 250
    assert coloured[: round(box[1])].any(1).sum() > height / 35


def test_a_trail_follows_the_feet_and_wild_boxes_do_no_harm():
    tracks = np.array([[1, 3, 0, 50, 20, 100], [2, 3, 100, 50, 120, 100], [2, 4, -1e12, -1e12, 1e12, 1e12]])
    image = draw_tracks(GREY, tracks, 2)
    assert tuple(image[100, 60]) == colour_of(3)
    assert tuple(draw_tracks(GREY, tracks, 2, trail=0)[100, 60]) == (90, 90, 90)

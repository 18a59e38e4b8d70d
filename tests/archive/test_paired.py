"""`mpt track` on detections that other programs stored, with their videos and without."""

import shutil

import numpy as np
import pytest

from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.io.tables.mot import read_result
from mpt_torch.io.video.decoding import probe
from tests.io.tables.test_cvat import shown_by_cvat
from tests.support.archives import EAGER
from tests.support.commands import mpt
from tests.support.detection_files import (
    HEIGHT,
    NAMES,
    ROWS,
    WIDTH,
    coco_annotations,
    coco_results,
    write_json,
    write_labels,
    write_table,
    write_video,
)
from tests.support.footage import encode, texture

PLAIN = (*EAGER, "--reid", "none", "--cmc", "none", "--post", "none")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def track(folder, *arguments):
    summary = mpt("track", *arguments, "-o", folder / "out", "--format", "csv", *PLAIN)
    (path,) = (folder / "out").glob("*.csv")
    return read_result(path), " ".join(summary.split())


def test_every_format_gives_the_same_tracks_at_the_times_of_the_video(tmp_path):
    video = write_video(tmp_path / "cam.mp4", rate=5)
    (write_labels(tmp_path / "labels") / "classes.txt").write_text("person\n\ncar")
    table, coco = write_table(tmp_path / "a.csv", names=NAMES), write_json(tmp_path / "a.json", coco_annotations())
    results = [track(tmp_path, video, "--detections", own) for own in (table, coco, tmp_path / "labels")]
    for result, summary in results:
        np.testing.assert_allclose(result.tracks[:, :7], results[0][0].tracks[:, :7], atol=0.011)
        np.testing.assert_allclose(result.times, (result.tracks[:, 0] - 1) / 5)
        assert {(row[1], result.class_names[row[7]]) for row in result.tracks} == {(1, "person"), (2, "car")}
        assert "assumed" not in summary
    write_labels(tmp_path / "labels", rows=ROWS[-2:] + np.array([1, 0, 0, 0, 0, 0, 0]))
    assert track(tmp_path, video, "--detections", tmp_path / "labels")[0].tracks[-1, 0] == 11


def test_without_a_video_the_summary_says_that_a_rate_was_assumed(tmp_path):
    table = write_table(tmp_path / "a.csv")
    assert "30 frames a second were assumed" in track(tmp_path, table)[1]
    assert "assumed" not in track(tmp_path, table, "--set", "frame_rate=5")[1]


def test_camera_motion_and_the_render_come_from_the_video(tmp_path):
    wide, shifts = texture(HEIGHT * 2, WIDTH * 4), [0, 0, 0, 14, 28, 42]
    encode(tmp_path / "cam.mp4", [wide[:, shift : shift + 2 * WIDTH].copy() for shift in shifts], rate=5)
    rows = np.array([[frame, 200 - shift, 50, 210 - shift, 80, 0.9, 0] for frame, shift in enumerate(shifts, 1)])
    options = ("cam.mp4", "--detections", write_table(tmp_path / "a.csv", rows), *EAGER, "--reid", "none")
    mpt("track", *options, "-o", "out", "--render")
    mpt("track", *options, "-o", "still", "--cmc", "none")
    assert read_result(tmp_path / "out/cam.txt").tracks[:, 1].tolist() == [1] * 6
    assert read_result(tmp_path / "still/cam.txt").tracks[:, 1].tolist() != [1] * 6
    assert probe(tmp_path / "out/cam.mp4")[1:] == (6, (2 * HEIGHT, 2 * WIDTH))


def test_detections_of_a_longer_video_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"goes on to frame 10, but .* ends at frame 6"):
        track(tmp_path, write_video(tmp_path / "cam.mp4", 6), "--detections", write_table(tmp_path / "a.csv"))


def test_classes_are_chosen_by_the_names_in_the_file(tmp_path):
    table = write_table(tmp_path / "a.csv", names={0: "car", 2: "truck"})
    for wanted, left in (("car", 12), ("Truck", 99)):
        result, _ = track(tmp_path, table, "--classes", wanted)
        assert (result.tracks[0, 2], [*result.class_names.values()]) == (left, [wanted.lower()])
    result, summary = track(tmp_path, table, "--classes", "bus")
    assert not len(result.tracks) and "it has no bus; its classes are car, truck" in summary
    with pytest.raises(ValueError, match="unknown class 'carr'; the classes are car, truck"):
        track(tmp_path, table, "--classes", "carr")
    write_table(table, names={0: "3-wheeler", 2: "/m/01g317"})
    assert track(tmp_path, table, "--classes", "/m/01g317")[0].class_names == {2: "/m/01g317"}


def test_coco_results_have_coco_s_ids_unless_they_are_given_names(tmp_path):
    path = write_json(tmp_path / "a.json", coco_results(ROWS + np.array([0, 0, 0, 0, 0, 0, 1])))
    result, summary = track(tmp_path, path, "--classes", "car")
    assert set(result.tracks[:, 7]) == {3} and "taken to be COCO's" in summary
    assert track(tmp_path, path, "--classes", "car", "--class-names", "bus,car,van,cab")[0].class_names == {1: "car"}


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(("stride", "frames"), [(1, [6, 7, 8]), (2, [7])])
def test_a_piece_keeps_its_frame_numbers(tmp_path, paired, stride, frames):
    table = write_table(tmp_path / "a.csv")
    source = (write_video(tmp_path / "a.mp4"), "--detections", table) if paired else (table, "--set", "frame_rate=5")
    result, _ = track(tmp_path, *source, "--start", 1, "--end", 1.6, "--stride", stride)
    assert sorted(set(result.tracks[:, 0])) == frames


@pytest.mark.parametrize(
    ("piece", "frames"), [((), [0, 1, 2, 4, 5, 6, 7, 8, 9]), (("--start", 1, "--end", 1.6), [5, 6, 7])]
)
def test_cvat_gets_tracks_that_end_before_the_video_does(tmp_path, piece, frames):
    video, table = write_video(tmp_path / "cam.mp4"), write_table(tmp_path / "a.csv", names=NAMES)
    mpt("track", video, "--detections", table, "-o", "out", "--format", "cvat", *PLAIN, *piece)
    assert f"<width>{WIDTH}</width><height>{HEIGHT}</height>" in (tmp_path / "out/cam.xml").read_text()
    assert shown_by_cvat(tmp_path / "out/cam.xml", 12) == {(1, "person"): frames, (2, "car"): frames}


def test_a_detected_folder_remembers_its_video_and_class_names(tmp_path):
    (tmp_path / "mine.py").write_text("def detect(frames):\n    return [[[10, 15, 30, 75, 0.9, 1]] for _ in frames]\n")
    video = write_video(tmp_path / "old/día #1; 5%.mp4")
    names = ("--class-names", "person,R&D van #2", "--classes", "all")
    mpt("detect", video, "-o", "old/found", "--detector", "mine.py:detect", "--reid", "none", *names)
    shutil.copytree("old/found", "copy/of/found")
    assert read_sequence(tmp_path / "copy/of/found" / video.stem).frames == video
    folder = (tmp_path / "old").rename(tmp_path / "new") / "found" / video.stem
    assert track(tmp_path, folder, "--render")[0].class_names == {1: "R&D van #2"}
    assert probe(tmp_path / "out" / video.name)[1:] == (12, (HEIGHT, WIDTH))
    write_video(tmp_path / "new" / video.name, 20)  # another recording
    assert (read_sequence(folder).frames, read_sequence(folder).missing_video) == (None, str(video))

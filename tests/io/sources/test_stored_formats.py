"""YOLO labels and COCO JSON, and how they find their videos."""

import numpy as np
import pytest
from PIL import Image

from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.sources.stored import StoredDetections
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

UNSCORED = np.column_stack([ROWS[:, :5], np.ones(len(ROWS)), ROWS[:, 6]])


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("videos") / "cam.mp4")


def stored_for(video, detections):
    (source,) = find_sources([video], detections=detections)
    if source.error:
        raise ValueError(source.error)
    return StoredDetections(source)


def assert_rows(stored, expected=ROWS):
    rows = stored.whole()
    np.testing.assert_allclose(rows[np.argsort(rows[:, 0], kind="stable")], expected, atol=1e-3)


@pytest.mark.parametrize("pattern", ["cam_{}", "CAM-{:05}", "frame_{:06}", "{}", "cam_mp4-{:04}_jpg.rf.0a1b2c"])
def test_labels_under_their_usual_names(video, tmp_path, pattern):
    assert_rows(stored_for(video, write_labels(tmp_path / "labels", pattern)))


@pytest.mark.parametrize(
    ("extra", "expected"), [(lambda _: [], UNSCORED), (lambda _: [7], UNSCORED), (lambda score: [score, 7], ROWS)]
)
def test_a_label_may_end_in_a_score_an_id_both_or_neither(video, tmp_path, extra, expected):
    assert_rows(stored_for(video, write_labels(tmp_path, extra=extra)), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: text.replace(".", ",").encode("utf-8-sig"),
        lambda text: ("# class x y w h conf\n" + text.replace(" ", "\t")).encode(),
        lambda text: ("class,x,y,w,h,conf\n" + text.replace(" ", ",")).encode(),
    ],
)
def test_labels_as_people_save_them(video, tmp_path, change):
    for path in write_labels(tmp_path).iterdir():
        path.write_bytes(change(path.read_text()))
    (tmp_path / "README.txt").write_text("Made on Monday.")
    (tmp_path / "cam_4.txt").touch()
    assert_rows(stored_for(video, tmp_path))


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("set/labels/classes.txt", "person\n\ncar\n"),
        ("set/obj.names", "person\r\n\r\ncar"),
        ("data.yaml", "names:\n  0: person\n  2: car\n"),
        ("set/data.yaml", "nc: 3\nnames: [person, '', car]\n"),
    ],
)
def test_labels_find_their_class_names(video, tmp_path, file, text):
    write_labels(tmp_path / "set/labels")
    (tmp_path / file).write_text(text)
    assert_rows(stored := stored_for(video, tmp_path / "set"))
    assert stored.class_names == NAMES


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("cam_5.txt", "0 .5 .5 .1 .1\n0 .5 .5\n", "cam_5.txt, line 2: expected class.*found 3"),
        ("cam_5.txt", "0 80 60 20 40\n", "line 1: the box is not in 0..1"),
        ("cam_5.txt", "0 .5 .5 x .1\n", "line 1: 'x' is not a number"),
        ("cam_05.txt", "", "two files for one frame"),
    ],
)
def test_a_bad_label_is_named(video, tmp_path, file, text, message):
    (write_labels(tmp_path) / file).write_text(text)
    with pytest.raises(ValueError, match=message):
        stored_for(video, tmp_path).whole()


def test_the_labels_of_another_video_are_refused_unless_their_folder_is_named_after_this_one(video, tmp_path):
    with pytest.raises(ValueError, match=r"no detections for it|holds frames of 'door'"):
        stored_for(video, write_labels(tmp_path / "labels", "door_{}")).whole()
    assert_rows(stored_for(video, write_labels(tmp_path / "cam/labels", "door_{}").parent))


def test_cvat_s_export_of_labels_counts_from_zero(video, tmp_path):
    from_zero = ROWS - [1, 0, 0, 0, 0, 0, 0]
    write_labels(tmp_path / "obj_train_data", "frame_{:06}", from_zero)
    (tmp_path / "obj.names").write_text("person\n\ncar\n")
    (tmp_path / "train.txt").write_text("data/obj_train_data/frame_000000.PNG\n")
    assert_rows(stored := stored_for(video, tmp_path), from_zero)
    assert (stored.first_frame, stored.class_names) == (0, NAMES)


def test_labels_without_a_video_are_a_source_for_each_name(tmp_path):
    write_labels(write_labels(tmp_path / "predict/labels", "Cam_1_{}"), "Cam_2_{}", ROWS[:4])
    sources = find_sources([tmp_path])
    assert [(own.name, len(StoredDetections(own).whole())) for own in sources] == [("Cam_1", 18), ("Cam_2", 4)]
    (tmp_path / "predict/Cam_1.avi").touch()
    with pytest.warns(UserWarning, match="give them with --detections"):
        assert [own.name for own in find_sources([tmp_path])] == ["Cam_1"]


COCO = {
    "results": coco_results(),
    "results by name": coco_results(image="cam_{}".format),
    "CVAT": coco_annotations(),
    "names beat ids": coco_annotations(lambda frame: {"id": 50 - frame, "file_name": f"img1/{frame:06}.jpg"}),
    "ByteTrack's second half": coco_annotations(
        lambda frame: {"id": 900 + frame, "file_name": f"a/img1/{300 + frame:06}.jpg", "frame_id": frame, "video_id": 4}
    ),
    "no names": coco_annotations(lambda frame: {"id": frame}),
    "names without numbers": coco_annotations(lambda frame: {"id": frame, "file_name": "x" * frame + ".jpg"}),
}


@pytest.mark.parametrize("form", COCO)
def test_coco_images_find_their_frames(video, tmp_path, form):
    assert_rows(stored := stored_for(video, write_json(tmp_path / "any.json", COCO[form])))
    assert (stored.first_frame, stored.class_names, stored.notes) == (1, {} if "results" in form else NAMES, [])


def test_an_image_without_boxes_shows_that_frames_count_from_zero(video, tmp_path):
    document = coco_annotations(lambda frame: {"id": frame - 1}, ROWS[2:])
    stored = stored_for(video, write_json(tmp_path / "a.json", document))
    assert (stored.first_frame, stored.whole()[0, 0]) == (0, 1)


def test_annotations_have_no_scores_may_have_crowds_and_may_be_of_smaller_images(video, tmp_path):
    halved = ROWS / [1, 2, 2, 2, 2, 1, 1]
    document = coco_annotations(lambda frame: {"id": frame, "height": HEIGHT / 2, "width": WIDTH / 2}, halved)
    for box in document["annotations"]:
        del box["score"]
    document["annotations"].append(document["annotations"][0] | {"iscrowd": 1})
    assert_rows(stored := stored_for(video, write_json(tmp_path / "a.json", document)), UNSCORED)
    assert stored.notes == ["its boxes were scaled from images of 80x60 to the video's 160x120"]


def test_one_coco_file_serves_several_videos(video, tmp_path):
    document = coco_annotations(lambda frame: {"id": frame, "file_name": f"cam/{frame}.jpg"})
    other = coco_annotations(lambda frame: {"id": 20 + frame, "file_name": f"door/{frame}.jpg"}, ROWS[:2])
    path = write_json(tmp_path / "all.json", {key: document[key] + other[key] for key in ("images", "annotations")})
    videos = [video, write_video(tmp_path / "door.mp4"), write_video(tmp_path / "gate.mp4")]
    cam, door, gate = map(StoredDetections, find_sources(videos, detections=path))
    assert_rows(cam)
    assert_rows(door, ROWS[:2])
    with pytest.raises(ValueError, match=r"frames of 'cam', 'door'.*not of 'gate'"):
        gate.whole()


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"frames": []}, "is not COCO's JSON"),
        ([{"image_id": 1}], "box 1: it has no 'bbox'"),
        ([*coco_results(), {"image_id": 1, "bbox": [1, 2, 3, None]}], "box 19: null is not a number"),
        (coco_annotations() | {"images": [{"id": 1}]}, "box 3: its image_id 2 is not among the images"),
        (coco_results(image=lambda frame: "x" * frame), "neither the names nor the ids of its images are frame"),
    ],
)
def test_a_fault_in_coco_is_named(video, tmp_path, document, message):
    with pytest.raises(ValueError, match=f"a.json.*{message}"):
        stored_for(video, write_json(tmp_path / "a.json", document)).whole()


def test_a_folder_of_images_is_matched_by_their_names(tmp_path):
    (tmp_path / "images").mkdir()
    for frame in range(1, 13):
        Image.new("RGB", (WIDTH, HEIGHT)).save(tmp_path / f"images/{frame}00.png")
    assert_rows(stored_for(tmp_path / "images", write_labels(tmp_path / "labels", "{}00")))
    results = coco_results(image=lambda frame: 100 * frame)
    assert_rows(stored_for(tmp_path / "images", write_json(tmp_path / "a.json", results)))


def test_a_table_in_0_to_1_is_scaled_to_its_video(video, tmp_path):
    stored = stored_for(video, write_table(tmp_path / "a.csv", ROWS / [1, WIDTH, HEIGHT, WIDTH, HEIGHT, 1, 1]))
    assert_rows(stored)
    np.testing.assert_allclose(np.concatenate(list(stored.chunks())), ROWS, atol=1e-3)


def test_boxes_from_a_larger_copy_of_the_video_get_a_note(video, tmp_path):
    stored = stored_for(video, write_table(tmp_path / "a.csv", ROWS * [1, 2, 2, 2, 2, 1, 1]))
    stored.whole()
    assert "outside the video's 160x120 pixels" in stored.notes[0]


def test_each_video_finds_the_detections_that_are_named_after_it(tmp_path):
    videos, stored = tmp_path / "videos", tmp_path / "stored"
    for name in ("mon/cam", "tue/cam", "wed/cam", "Door", "gate", "gate_1", "hall", "yard", "twice", "none"):
        (videos / name).parent.mkdir(parents=True, exist_ok=True)
        (videos / f"{name}.mp4").touch()
    expected = {
        "mon_cam": write_table(stored / "mon/cam.csv"),
        "tue_cam": write_table(stored / "tue_cam.csv"),
        "Door": write_json(stored / "door.json", coco_results()),
        "gate": write_labels(stored / "labels", "gate_{}"),
        "gate_1": write_labels(stored / "labels", "gate_1_{}"),
        "hall": write_table(stored / "hall.mp4.csv"),
        "yard": write_table(stored / "yard/det/det.txt"),
    }
    (stored / "hall.txt").write_text("The lens was dirty.")
    write_table(stored / "twice.csv"), write_table(stored / "twice.txt")
    sources = {source.name: source for source in find_sources([videos], detections=stored)}
    assert {name: own.detections for name, own in sources.items() if not own.error} == expected
    assert "may as well be of" in sources["wed_cam"].error
    assert "both" in sources["twice"].error
    assert "holds no detections for it, such as none.csv" in sources["none"].error


def test_detections_may_lie_among_the_videos(tmp_path):
    (tmp_path / "cam.mp4").touch()
    table = write_table(tmp_path / "cam.csv")
    (source,) = find_sources([tmp_path], detections=tmp_path)
    assert (source.name, source.detections) == ("cam", table)


def test_what_cannot_be_paired_is_refused(video, tmp_path):
    table = write_table(tmp_path / "a.csv")
    for sources, detections, message in [
        ([video, write_video(tmp_path / "b.mp4")], table, "is one file, but there are 2 videos"),
        ([table], video, "a.csv is no video"),
        ([video], video, "--detections takes .csv"),
    ]:
        with pytest.raises(ValueError, match=message):
            find_sources(sources, detections=detections)

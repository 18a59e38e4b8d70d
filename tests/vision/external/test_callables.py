from types import SimpleNamespace

import numpy as np
import pytest
import supervision
import torch

from mpt_torch import StreamTracker
from mpt_torch.vision.classes import COCO_CLASSES, read_class_names
from mpt_torch.vision.external import callables
from mpt_torch.vision.extras import with_whole_masks
from mpt_torch.vision.networks import load_detector, load_embedder, networks_of
from tests.support.own_detectors import YOLO, Results, embed

ROWS = np.array([[10, 20, 50, 120, 0.875, 0], [200, 20, 300, 80, 0.75, 2]])
WORDS = {0: "person", 2: "car"}
FRAME = torch.zeros(48, 64, 3, dtype=torch.uint8)


def tensors(rows):
    rows = torch.tensor(rows, dtype=torch.float32, requires_grad=True)
    return {"boxes": rows[:, :4], "scores": rows[:, 4], "labels": rows[:, 5].long()}


def words(rows):
    return [WORDS[label] for label in rows[:, 5]]


def of_supervision(rows):
    data = {"class_name": np.array(words(rows))}
    return supervision.Detections(rows[:, :4], confidence=rows[:, 4], class_id=rows[:, 5].astype(int), data=data)


def of_pipeline(rows):
    boxes = [dict(zip(("xmin", "ymin", "xmax", "ymax"), row, strict=False)) for row in rows]
    return [{"score": row[4], "label": WORDS[row[5]], "box": box} for row, box in zip(rows, boxes, strict=True)]


KINDS = {
    "array": np.array,
    "half tensor": lambda rows: torch.tensor(rows).bfloat16(),
    "lists": np.ndarray.tolist,
    "dict": tensors,
    "dict of lists": lambda rows: {"boxes": rows[:, :4].tolist(), "scores": list(rows[:, 4]), "labels": words(rows)},
    "object": lambda rows: SimpleNamespace(**tensors(rows)),
    "supervision": of_supervision,
    "ultralytics": lambda rows: Results(rows, WORDS),
    "ultralytics' boxes": lambda rows: Results(rows, WORDS).boxes,
    "pipeline": of_pipeline,
}


def giving(*results, **options):
    return load_detector(networks_of({"detector": lambda frames: list(results), **options}, False), "cpu")


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_gives_the_same_rows(kind):
    detector = giving(KINDS[kind](ROWS), KINDS[kind](ROWS[:0]), None)
    full, empty, nothing = detector([FRAME] * 3)
    np.testing.assert_array_equal(full, ROWS)
    assert empty.shape == nothing.shape == (0, 6)
    named = kind in ("dict of lists", "supervision", "ultralytics", "pipeline")
    assert detector.class_names == (WORDS if named else {})


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "supervision"])
def test_the_stream_trackers_take_the_same_kinds(kind):
    plain, other = StreamTracker("bytetrack", compile=False), StreamTracker("bytetrack", compile=False)
    for rows in (ROWS, ROWS[:0], ROWS):
        expected = plain.update(rows)
        np.testing.assert_array_equal(other.update(KINDS[kind](rows)), expected)
    assert len(expected) == 2


def test_a_stream_takes_the_list_that_a_library_gives_for_one_image():
    assert len(StreamTracker("bytetrack", compile=False).update([Results(ROWS, WORDS)])) == 2
    with pytest.raises(ValueError, match="stream 'video': a dict of detections needs boxes"):
        StreamTracker("bytetrack", compile=False).update({"bbox": ROWS})


def test_classes_are_chosen_by_the_names_that_the_callable_gives():
    def kept(result, **options):
        return giving(result, **options)([FRAME])[0][:, 5].tolist()

    assert kept(Results(ROWS, {0: "car", 2: "truck"}), classes="car") == [0]
    assert kept(of_supervision(ROWS), classes="car,zebu") == [2]
    assert kept(ROWS, classes="bus", class_names=["a", "b", "Bus"]) == [2]
    assert kept(ROWS, classes=2) == [2]
    assert kept(ROWS[:, :5], classes="person") == [0, 0]
    with pytest.warns(UserWarning, match="torchvision's are coco91"):
        assert kept(ROWS, classes="car") == [2]
    with pytest.raises(ValueError, match="unknown class 'cra'"):
        kept(Results(ROWS, WORDS), classes="cra")


def test_words_get_the_same_numbers_in_whichever_order_they_come():
    one, other = (giving({"boxes": ROWS[:, :4], "labels": own}) for own in (["hat", "vest"], ["vest", "hat"]))
    labels = one([FRAME])[0][:, 5].tolist()
    assert labels == other([FRAME])[0][:, 5].tolist()[::-1]
    assert [one.class_names[label] for label in labels] == ["hat", "vest"]


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([ROWS, ROWS], "gave 2 results for a list of 1"),
        ([ROWS[:, :4]], r"shape \[M, 5\].*not \[2, 4\]"),
        ([ROWS[:, [0, 1, 2, 3, 5, 4]]], "classes are whole numbers, unlike 0.875"),
        (["people"], "must be an array or tensor of numbers"),
        ([{"bbox": ROWS}], "needs boxes"),
        ([{"boxes": None}], "boxes must have shape"),
        ([{"boxes": ROWS[:, :4], "scores": [1]}], r"scores must have shape \[2\]"),
        ([[{"box": [1, 2, 3, 4]}]], "needs a score, a label and a box"),
    ],
)
def test_a_wrong_result_is_described(results, message):
    with pytest.raises(ValueError, match=f"<lambda>.*{message}"):
        giving(*results)([FRAME])


def test_a_callable_may_draw_on_its_frames_and_an_ultralytics_model_is_given_bgr():
    def scribble(frames):
        frames[0][:] = 255
        yield ROWS

    assert len(load_detector(networks_of({"detector": scribble}, False), "cpu")([FRAME])[0]) == 2
    assert not FRAME.any()
    red = FRAME + torch.tensor([200, 0, 0], dtype=torch.uint8)
    model = load_detector(networks_of({"detector": YOLO(person=False)}, False), "cpu")
    assert (model([red])[0][:, 5].tolist(), model.class_names[2]) == ([0], "car")


def test_an_embedder_gets_the_crops_and_gives_unit_rows():
    frame = FRAME.clone()
    frame[:20, :10, 0], frame[20:, 10:, 2] = 9, 200
    embedder = load_embedder(networks_of({"reid": embed}, False), "cpu")
    none, found = embedder([frame, frame], [torch.zeros(0, 4), torch.tensor([[-5, -5, 10, 20], [10, 20, 99, 99]])])
    assert (embedder.dim, none.shape, found.tolist()) == (3, (0, 3), [[1, 0, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match=r"must return \[1, D\]"):
        load_embedder(networks_of({"reid": lambda crops: np.ones(4)}, False), "cpu")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("names.txt", "no\r\ncafé au lait\r\n\r\n".encode("utf-16")),
        ("data.yaml", "path: x\nnames:\n  0: no\n  1: café au lait\n".encode("utf-8-sig")),
        ("config.json", b'{"id2label": {"0": "no", "1": "caf\\u00e9 au lait"}}'),
    ],
)
def test_class_names_come_from_the_usual_files(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_class_names(str(tmp_path / name)) == {0: "no", 1: "café au lait"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detector": embed, "detector_size": 640}, "--detector-size does not reach your function"),
        ({"detector_layout": "yolov8"}, "--detector-layout is for an ONNX file"),
        ({"profile": "quick"}, "--profile is one of"),
        ({"detector_size": (10, 640)}, "sides of 32"),
        ({"class_names": " , "}, "holds no names"),
    ],
)
def test_options_that_would_do_nothing_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        networks_of(options, False)


POINTS = np.arange(2 * 17 * 3, dtype=np.float32).reshape(2, 17, 3)
CORNERS = POINTS[:, :4, :2]
MASKS = np.zeros((2, 48, 64), bool)
MASKS[0, 3:20, 5:9] = MASKS[1, 40:, 50:] = True


def with_extras(kind):
    if kind == "dict":
        masks = torch.tensor(MASKS[:, None] * 0.8 + 0.1)
        return tensors(ROWS) | {"keypoints": torch.tensor(POINTS), "corners": CORNERS.tolist(), "masks": masks}
    if kind == "supervision":
        result = of_supervision(ROWS)
        result.mask, result.data["xyxyxyxy"], result.data["keypoints"] = MASKS, CORNERS, POINTS
        return result
    result = Results(ROWS, WORDS)  # its masks have the size of the network's padded input
    padded = np.pad(MASKS.repeat(2, 1).repeat(2, 2), ((0, 0), (16, 16), (0, 0)))
    result.masks = SimpleNamespace(data=torch.tensor(padded).byte(), orig_shape=(48, 64))
    result.keypoints, result.obb = SimpleNamespace(data=torch.tensor(POINTS)), SimpleNamespace(xyxyxyxy=CORNERS)
    return result


@pytest.mark.parametrize("kind", ["dict", "supervision", "ultralytics"])
@pytest.mark.parametrize(("classes", "kept"), [("all", [0, 1]), (2, [1])])
def test_what_comes_beside_a_box_stays_with_it(kind, classes, kept):
    (seen,) = giving(with_extras(kind), classes=classes).observe([FRAME])
    extras = with_whole_masks(seen.extras, 48, 64)
    for name, expected in {"keypoints": POINTS, "corners": CORNERS, "masks": MASKS}.items():
        np.testing.assert_array_equal(extras[name], expected[kept])


@pytest.mark.parametrize("name", ["keypoints", "corners", "masks"])
def test_extras_of_the_wrong_shape_are_described(name):
    with pytest.raises(ValueError, match=rf"{name} must have shape \[2, "):
        giving(tensors(ROWS) | {name: CORNERS[:1]})([FRAME])


@pytest.mark.parametrize(("label", "name"), [(1, "person"), (90, "toothbrush")])
def test_the_names_in_results_count_for_more_than_the_models(label, name):
    class Model:
        class_names = COCO_CLASSES

        def predict(self, frames):
            data = {"class_name": np.array([name])}
            return supervision.Detections(ROWS[:1, :4], confidence=ROWS[:1, 4], class_id=np.array([label]), data=data)

    detector = load_detector(networks_of({"detector": Model().predict, "classes": name}, False), "cpu")
    assert detector([FRAME])[0][:, 5].tolist() == [label]
    assert (detector.class_names[label], detector.class_names[3]) == (name, "car")


@pytest.mark.parametrize("error", [MemoryError(), torch.OutOfMemoryError("CUDA out of memory")])
def test_a_call_has_few_pixels_and_fewer_once_memory_has_run_out(error, monkeypatch):
    monkeypatch.setattr(callables, "_PIXELS_AT_ONCE", 16 * 48 * 64)
    sizes, most = [], 5

    def detect(frames):
        sizes.append(len(frames))
        if len(frames) > most:
            raise error
        return [[[0, 0, 9, frame[0, 0, 0], 1]] for frame in frames]

    detector = load_detector(networks_of({"detector": detect}, False), "cpu")
    assert [rows[0, 3] for rows in detector([FRAME + index for index in range(18)])] == list(range(18))
    assert sizes == [16, 8, 4, 4, 4, 4, 2]
    most = 0
    with pytest.raises(ValueError, match="MemoryError"):
        detector([FRAME] * 2)


@pytest.mark.parametrize(("scores", "noted"), [((0.25, 1), True), ((0.1, 1), False), ((0.9, 0.9), False)])
def test_a_function_that_cuts_its_scores_is_noted(scores, noted, recwarn):
    rows = np.column_stack([np.tile(ROWS[0, :4], (400, 1)), np.random.default_rng(0).uniform(*scores, 400)])
    giving(rows, rows)([FRAME] * 2)
    assert ["below 0.25" in str(note.message) for note in recwarn] == [True] * noted

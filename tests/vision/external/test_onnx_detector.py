import numpy as np
import pytest
import torch
from torchvision.ops import box_iou

from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.vision.external.onnx_model import read_metadata
from mpt_torch.vision.networks import load_detector, networks_of
from mpt_torch.vision.yolox import YoloxDetector
from tests.support.onnx_models import BOX, Graph, detector, scene

ANIMALS = {"stride": 32, "names": {0: "cat", 1: "dog"}}
FORMS = {
    "yolov5": "yolov5",
    "yolov8": "yolov8",
    "segment": "yolov8",
    "end-to-end": "end-to-end",
    "yolox": "yolox",
    "yolox decoded": "yolox",
    "rtdetr": "rtdetr",
    "rtdetr ranked": "rtdetr",
    "rtdetr own": "rtdetr",
    "rtdetr of Hugging Face": "rtdetr",
    "rfdetr": "rfdetr",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def load(path, **options):
    return load_detector(networks_of({"detector_weights": path, **options}), "cpu")


def assert_finds(model, label=0, boxes=(BOX,)):
    found = model([torch.from_numpy(scene(box)) for box in boxes])
    for rows, box in zip(found, boxes, strict=True):
        assert rows.shape == (1, 6)
        np.testing.assert_allclose(rows[0, :4], box, atol=4)  # a pixel of the model is 2.5 of the frame
        np.testing.assert_allclose(rows[0, 4:], [0.72, label], atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("input", [{}, {"batch": "N", "dtype": np.float16}, {"batch": 2, "channels_last": True}])
def test_each_layout_is_told_and_read_with_no_metadata(path, form, input):
    if form == "segment":
        input = {**input, "batch": 1}
    model = load(detector(path, form, label=3, **input), classes="all")
    assert model.layout == FORMS[form]
    assert_finds(model, 3, [BOX, (20, 10, 70, 60), (150, 40, 220, 110)])
    assert model([torch.zeros(50, 70, 3, dtype=torch.uint8)])[0].shape == (0, 6)


@pytest.mark.filterwarnings("ignore:.*names no classes")
@pytest.mark.parametrize("form", [form for form in FORMS if "Face" not in form])
@pytest.mark.parametrize("classes", [1, 2, 4])
def test_few_classes_do_not_make_one_layout_look_like_another(path, form, classes):
    size = (96, 96)
    assert_finds(load(detector(path, form, classes - 1, classes, size)), classes - 1)


@pytest.mark.parametrize(("form", "pixels"), [("yolov8", "rgb-255"), ("yolox", "bgr-255"), ("rfdetr", "rgb-255")])
def test_bytes_are_given_unscaled(path, form, pixels):
    assert_finds(load(detector(path, form, pixels=pixels, dtype=np.uint8, channels_last=True)))


def test_a_size_that_is_free_comes_from_the_metadata_or_the_option(path):
    detector(path, "yolov8", 0, 2, takes=("h", "w"), metadata=ANIMALS | {"imgsz": [96, 96]})
    assert load(path).size == (96, 96)
    assert load(path, detector_size="100x200").size == (100, 200)
    assert_finds(load(path))
    assert_finds(load(path, detector_size="100x200"))
    with pytest.raises(ValueError, match="takes only images of 64x96"):
        load(detector(path, "yolov8"), detector_size=640)


def test_names_in_the_metadata_show_that_decoded_rows_are_not_yoloxs(path):
    model = load(detector(path, "yolox decoded", classes=2, metadata={"names": ["cat", "dog"]}))
    assert (model.layout, model.pixels) == ("yolov5", "rgb-1")


def test_keypoints_are_no_classes(path):
    metadata = {"stride": 32, "task": "pose", "names": {0: "person"}}
    assert_finds(load(detector(path, "pose", classes=1, metadata=metadata), classes="all"))


def test_people_are_the_default_where_there_is_such_a_class_and_else_all(path):
    assert load(detector(path, "yolov8")).classes == (0,)
    assert load(detector(path, "rtdetr own")).classes == (0,)
    names = {"names": {0: "car", 1: "Pedestrian"}}
    assert load(detector(path, "yolov8", 1, 2, metadata=names)).classes == (1,)
    animals = load(detector(path, "yolov8", 1, 2, metadata=ANIMALS))
    assert animals.class_names == {0: "cat", 1: "dog"}
    assert_finds(animals, 1)
    assert not len(load(path, classes="cat")([torch.from_numpy(scene())])[0])
    with pytest.raises(ValueError, match="unknown class 'person'; the classes are cat, dog"):
        load(path, classes="person")
    with pytest.raises(ValueError, match="has classes 0 to 1"):
        load(path, classes=2)


def test_a_model_without_names_says_so_and_takes_them_from_the_option(path):
    detector(path, "yolov5", 2, 3)
    with pytest.warns(UserWarning, match="names no classes, so all are tracked"):
        assert_finds(load(path), 2)
    with pytest.raises(ValueError, match="--class-names"):
        load(path, classes="car")
    assert_finds(load(path, classes="car", class_names="bus,van,car"), 2)


def test_91_logits_of_rf_detr_need_not_be_cocos(path):
    with pytest.warns(UserWarning, match="all are tracked.*coco91"):
        assert_finds(model := load(detector(path, "rfdetr", 0, 91)), 0)
    assert model.class_names == {}
    assert_finds(load(detector(path, "rfdetr", 1, 91), class_names="coco91"), 1)
    with pytest.warns(UserWarning, match="takes them to be COCO's"):
        assert_finds(load(detector(path, "rfdetr", 3, 91), classes="car"), 3)
    stated = {"rfdetr_inference": '{"class_id_to_name": {"1": "ball", "2": "player"}}'}
    assert_finds(load(detector(path, "rfdetr", 2, 3, metadata=stated), classes="player"), 2)


def test_what_cannot_be_told_names_the_option_that_settles_it(path):
    detector(path, "yolox", classes=1, pixels="rgb-imagenet")
    with pytest.raises(ValueError, match=r"--detector-layout \(yolox, bytetrack\)"):
        load(path)
    assert_finds(load(path, detector_layout="bytetrack"))
    assert_finds(load(path, detector_style="bytetrack"))
    assert_finds(load(path, detector_layout="yolox", detector_pixels="rgb-imagenet"))
    detector(path, "rtdetr of Hugging Face", classes=5)
    with pytest.raises(ValueError, match=r"--detector-layout \(rtdetr, rfdetr\)"):
        load(path)
    assert_finds(load(path, detector_layout="rtdetr", classes=0))


@pytest.mark.parametrize("layout", ["yolov5", "end-to-end", "rfdetr", "yolox", "yolo9000"])
def test_a_wrong_layout_is_refused(path, layout):
    with pytest.raises(ValueError, match="--detector-layout"):
        load(detector(path, "yolov8"), detector_layout=layout)


def test_files_that_are_no_detectors_are_refused_with_the_cause(path):
    with pytest.raises(FileNotFoundError):
        load(path)
    for content in (b"", b"version https://git-lfs", detector(path, "yolov8").read_bytes()[:500]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cannot be loaded as an ONNX model"):
            load(path)
    graph = Graph()
    graph.output("logits", graph.Flatten(graph.GlobalAveragePool(graph.image)))
    with pytest.raises(ValueError, match=r"gives logits \[1, 3\].*--detector-layout"):
        load(graph.save(path))
    with pytest.raises(ValueError, match="task 'classify'"):
        load(detector(path, "yolov8", metadata={"task": "classify"}))


def test_metadata_that_makes_no_sense_counts_as_missing_and_is_never_run(tmp_path):
    values = [
        f"open({str(tmp_path / 'made')!r}, 'w')",
        "[" * 5000,
        "{'a': 'b'}",
        "[1, None]",
        "1e999",
        "",
        "[[]]",
        "\0",
    ]
    for value in values:
        metadata = read_metadata(dict.fromkeys(["names", "imgsz", "stride", "args", "kpt_shape", "batch"], value))
        assert (metadata.size, metadata.stride, metadata.end_to_end) == (None, 32, False)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def pets(shared):
    folder = shared / "data/MOT15/PETS09-S2L1"
    return torch.from_numpy(next(decode_frames(folder / "video.avi")).image), read_tracks(folder / "gt/gt.txt")


@pytest.mark.parametrize("name", ["yolo11n_int8.onnx", "yolox_nano.onnx"])
def test_real_models_find_the_labelled_people(shared, pets, name):
    frame, truth = pets
    model = load(shared / "weights" / name)
    rows, beside = model([frame], 0.3)[0], model([frame.flip(1), frame], 0.3)[1]
    people = torch.from_numpy(truth[truth[:, 0] == 1, 2:6]).float()
    assert (box_iou(people, rows[:, :4]).amax(1) > 0.5).all()
    assert (model.class_names[2], set(rows[:, 5].tolist())) == ("car", {0})
    assert torch.equal(rows, beside)


def test_yolox_gives_the_same_from_its_export_as_from_its_checkpoint(shared, pets):
    square = pets[0][:, 100:676].contiguous()  # so that neither pads
    (own,) = YoloxDetector(weights=shared / "weights/yolox_nano_coco.pth")([square], 0.3)
    (exported,) = load(shared / "weights/yolox_nano.onnx")([square], 0.3)
    assert len(own) > 1
    torch.testing.assert_close(exported, own.float(), atol=0.05, rtol=0)

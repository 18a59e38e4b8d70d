"""Exports with NMS or in unusual shapes, what rides along with their boxes, and layouts that are named wrongly."""

import json
import re
from unittest.mock import Mock

import cv2
import numpy as np
import onnx
import pytest
import torch
from torchvision.models import detection
from torchvision.ops import MultiScaleRoIAlign

from mpt_torch.system import onnx_runtime
from mpt_torch.vision.external import onnx_model
from mpt_torch.vision.external.layouts import LAYOUTS
from mpt_torch.vision.extras import with_whole_masks
from mpt_torch.vision.networks import load_embedder, networks_of
from tests.support.onnx_models import BOX, Graph, constant_model, detector, embedder, scene, spread
from tests.vision.external.test_onnx_detector import FORMS, assert_finds, load

pytestmark = pytest.mark.filterwarnings("ignore:.*names no classes")
FRAME = torch.zeros(120, 192, 3, dtype=torch.uint8)  # in a model of 64x96 it has half the size, and lies 2 lower
MORE_FORMS = {"yolov7": "yolov7", "deepstream": "deepstream", "deepstream apart": "deepstream", "detr": "detr"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


@pytest.mark.parametrize("form", MORE_FORMS)
@pytest.mark.parametrize(("classes", "batch"), [(1, 1), (91, 2)])
def test_each_is_told_and_read(path, form, classes, batch):
    model = load(detector(path, form, classes // 2, classes, batch=batch), classes="all")
    assert model.layout == MORE_FORMS[form]
    assert_finds(model, classes // 2, [BOX, (20, 10, 70, 60), (150, 40, 220, 110)])
    assert not len(model([FRAME])[0])


@pytest.mark.parametrize("form", [*FORMS, *MORE_FORMS, "mmdeploy"])
def test_a_named_layout_is_refused_unless_it_reads_the_same_columns(path, form):
    """Layouts of one kind differ only in their pixels, which no output shows."""
    kinds = [{"yolov5", "yolox", "bytetrack"}, {"rtdetr", "rfdetr"}]
    if form in ("rtdetr own", "deepstream apart"):
        kinds = [set(LAYOUTS)]
    own = (FORMS | MORE_FORMS).get(form, form)
    detector(path, form, 3, 91 if form == "detr" else 80)
    fitting = set()
    for layout in LAYOUTS:
        try:
            fitting.add(load(path, detector_layout=layout, detector_pixels="rgb-1").layout)
        except ValueError as error:
            assert f"Leave the option out to read it as {own}" in str(error)
    assert own in fitting
    assert fitting <= next((kind for kind in kinds if own in kind), {own})


def test_rows_that_show_their_fault_only_later_are_refused_then(path):
    graph = Graph()
    box, found = graph.find("rgb-1", None)
    graph.output("output0", graph.table(box, found, [3, 0.72], 300))
    with pytest.raises(ValueError, match="does not fit the layout end-to-end: its scores are not between"):
        load(graph.save(path))([torch.from_numpy(scene())])


def test_no_layout_is_advised_where_none_fits(path):
    with pytest.raises(ValueError, match="No --detector-layout fits"):
        load(constant_model(path, output=np.random.default_rng(0).normal(0, 50, (1, 40, 9))))


def test_hugging_faces_config_names_the_classes_if_it_is_this_models(path):
    config = {"model_type": "yolos", "id2label": {"0": "N/A", "1": "cat", "2": "dog"}}
    path.with_name("config.json").write_text(json.dumps(config), "utf-16")
    assert load(detector(path, "detr", 1, 3)).class_names == {1: "cat", 2: "dog"}
    assert load(detector(path, "detr", 1, 4)).class_names == {}


def test_mmdeploys_pipeline_tells_its_pixels(path):
    with pytest.warns(UserWarning, match="no pipeline.json"):
        assert_finds(load(detector(path, "mmdeploy", pixels="rgb-imagenet")))
    steps = [{"type": "Resize", "keep_ratio": True}, {"type": "Normalize", "mean": [0] * 3, "std": [1] * 3}]
    path.with_name("pipeline.json").write_text(json.dumps({"pipeline": {"tasks": [{"transforms": steps}, {}]}}))
    assert_finds(load(detector(path, "mmdeploy", pixels="bgr-255")))


def test_deimv2_with_a_dino_backbone_gets_imagenets_pixels(path):
    model = onnx.load(detector(path, "rtdetr own", pixels="rgb-imagenet"))
    model.graph.node[3].name = "/model/backbone/sta/stem/stem.0/Conv"
    onnx.save(model, path)
    assert_finds(load(path))


@pytest.fixture
def batches(monkeypatch):
    """Makes ONNX models seem to be on a GPU, and lists the sizes of the batches that they get."""
    sizes, run = [], onnx_model.OnnxModel.run
    monkeypatch.setattr(onnx_model, "CUDA", "CPUExecutionProvider")
    monkeypatch.setattr(
        onnx_model.OnnxModel, "run", lambda self, images, *rest: sizes.append(len(images)) or run(self, images, *rest)
    )
    return sizes


@pytest.mark.parametrize(("nms", "stated", "expected"), [(True, 1, [1] * 5), (True, 4, [4, 1]), (False, 1, [5])])
def test_an_export_with_nms_gets_no_more_than_its_batch(path, batches, nms, stated, expected):
    model = load(detector(path, "end-to-end", batch="N", metadata={"batch": stated, "args": {"nms": nms}}))
    assert_finds(model, boxes=[BOX] * 5)
    assert sorted(batches[1:]) == sorted(expected)


def test_an_embedder_on_a_gpu_gets_few_sizes_of_batch(path, batches):
    model = load_embedder(networks_of({"reid_weights": embedder(path, batch="N")}), "cpu")
    frame, box = torch.from_numpy(scene()), torch.tensor([BOX]).float()
    found = [model([frame], [box.repeat(count, 1)])[0] for count in (1, 5, 9, 13)]
    assert batches[1:] == [8, 8, 16, 16]
    torch.testing.assert_close(torch.cat(found), found[0].expand(28, -1))


@pytest.mark.parametrize(("installed", "cause"), [([Mock()], "has displaced onnxruntime-gpu"), ([], "not installed")])
def test_a_model_that_cannot_use_the_gpu_says_why(path, monkeypatch, installed, cause):
    monkeypatch.setattr(onnx_runtime, "distributions", lambda name: installed)
    monkeypatch.setattr(onnx_runtime.import_onnx_runtime(), "get_available_providers", list)
    with pytest.warns(UserWarning, match=f"runs on the CPU.*{cause}"):
        assert not onnx_model.OnnxModel(embedder(path), "cuda").on_gpu


def head(*rows):
    """`[1, columns, cells]` as from YOLOv8."""
    table = spread((64, 96), len(rows[0]))
    table[:, 5:] = rows[0][5:]
    table[: len(rows)] = rows
    return table.T[None]


@pytest.mark.parametrize("kind", ["head", "bare head", "ranked", "mmdeploy"])
def test_keypoints_come_in_the_frames_pixels(path, kind):
    points = np.random.default_rng(0).uniform([20, 10, 0], [40, 50, 1], (17, 3))
    metadata = {"task": "pose", "names": {0: "person"}, "kpt_shape": [17, 3], "end2end": kind == "ranked"}
    outputs = {"output0": head([30, 30, 20, 40, 0.9, *points.flat], [31, 30, 20, 40, 0.8, *points.ravel() * 0])}
    if kind == "ranked":
        outputs = {"output0": [[[20, 10, 40, 50, 0.9, 0, *points.flat]] + [[0] * 57] * 9]}
    elif kind == "mmdeploy":
        outputs = {"dets": [[[20, 8, 40, 48, 0.9]]], "keypoints": [[points - [0, 2, 0]]]}
    model = load(constant_model(path, {} if kind == "bare head" else metadata, **outputs), detector_pixels="rgb-1")
    (seen,) = model.observe([FRAME])
    np.testing.assert_allclose(seen.detections, [[40, 16, 80, 96, 0.9, 0]], atol=1e-4)
    np.testing.assert_allclose(seen.extras["keypoints"], [(points - [0, 2, 0]) * [2, 2, 1]], atol=1e-4)
    assert model.class_names == {0: "person"}


@pytest.mark.parametrize("ranked", [False, True])
def test_slanting_neighbours_are_both_kept_with_opencvs_corners(path, ranked):
    boats = [[40, 30, 50, 4, 0.9, 0.8], [43, 27, 50, 4, 0.8, 0.8], [40, 30.2, 50, 4, 0.7, 0.8]]
    table = [np.insert(np.pad(boats[:2], ((0, 8), (0, 0))), 5, 0, 1)] if ranked else head(*boats)
    metadata = {"task": "obb", "names": {0: "ship"}, "end2end": ranked}
    (seen,) = load(constant_model(path, metadata, output0=table)).observe([FRAME])
    for boat, row, corners in zip(boats[:2], seen.detections, seen.extras["corners"], strict=True):
        expected = (cv2.boxPoints((boat[:2], boat[2:4], np.degrees(0.8))) - [0, 2]) * 2
        np.testing.assert_allclose(sorted(corners.tolist()), sorted(expected.tolist()), atol=1e-3)
        np.testing.assert_allclose(row[:4], [*expected.min(0), *expected.max(0)], atol=1e-3)


def test_a_mask_is_its_prototypes_weighed_and_scaled_within_its_box(path):
    random = np.random.default_rng(0)
    prototypes, weights = random.normal(size=(1, 32, 16, 24)), random.normal(size=32)
    constant_model(path, output0=head([32, 32, 24, 40, 0.9, *weights]), output1=prototypes)
    (mask,) = with_whole_masks(load(path).observe([FRAME])[0].extras, 120, 192)["masks"]
    logits = cv2.resize(np.tensordot(weights, prototypes[0], 1), (192, 128))[4:124]
    assert mask.sum() == mask[20:100, 40:88].sum()
    np.testing.assert_array_equal(mask[24:96, 44:84], logits[24:96, 44:84] > 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["masks", "keypoints"])
def test_torchvisions_own_export_gives_what_its_model_gives(path, kind):
    torch.manual_seed(0)
    backbone = torch.nn.Conv2d(3, 4, 8, 8)
    backbone.out_channels, pool = 4, MultiScaleRoIAlign(["0"], 3, 2)
    anchors = detection.anchor_utils.AnchorGenerator(((24, 48),), ((1.0,),))
    options = {"min_size": 96, "max_size": 128, "rpn_anchor_generator": anchors, "box_roi_pool": pool}
    options |= {"rpn_post_nms_top_n_test": 10, "box_detections_per_img": 4, "box_score_thresh": 0.25}
    if kind == "masks":
        parts = {"mask_head": torch.nn.Identity(), "mask_predictor": torch.nn.Conv2d(4, 2, 1), "mask_roi_pool": pool}
        model = detection.MaskRCNN(
            backbone, box_predictor=detection.faster_rcnn.FastRCNNPredictor(1024, 2), **parts, **options
        )
    else:
        model = detection.KeypointRCNN(
            backbone, 2, keypoint_head=torch.nn.Conv2d(4, 512, 1), keypoint_roi_pool=pool, **options
        )
    frame = torch.randint(256, (96, 128, 3), dtype=torch.uint8)
    image = frame.permute(2, 0, 1) / 255
    torch.onnx.export(model.eval(), (image[None] if kind == "masks" else [image],), path, dynamo=False)
    with torch.no_grad():
        (expected,) = model([image])
    with pytest.warns(UserWarning, match=re.escape("no box with a score below 0.25")):
        (seen,) = load(path).observe([frame])
    assert len(seen.detections) == 4
    np.testing.assert_allclose(
        seen.detections.T, [*expected["boxes"].T, expected["scores"], expected["labels"]], atol=1e-3
    )
    if kind == "masks":
        np.testing.assert_array_equal(with_whole_masks(seen.extras, 96, 128)[kind], expected[kind][:, 0] > 0.5)
    else:
        np.testing.assert_allclose(seen.extras[kind][..., 2], expected["keypoints_scores"].sigmoid(), atol=0.02)
        assert np.median(np.abs(seen.extras[kind] - expected[kind].numpy())[..., :2]) < 0.01

import numpy as np
import pytest
import torch

from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.vision.networks import load_embedder, networks_of
from tests.support.onnx_models import BACKGROUND, BOX, COLOUR, DEVIATION, MEAN, detector, embedder, scene

BOXES = torch.tensor([BOX, (0, 0, 40, 20), BOX, (-50, -50, -10, -10), BOX], dtype=torch.float32)


def load(path, **options):
    return load_embedder(networks_of({"reid_weights": path, **options}), "cpu")


def standardising(scale=1.0, order=slice(None)):
    mean, deviation = (part[order].reshape(3, 1, 1) / scale for part in (MEAN, DEVIATION))
    return lambda graph, image: graph.Div(graph.Sub(image, mean), deviation)


def reversing(graph, image):
    return standardising()(graph, graph.Gather(image, [2, 1, 0], axis=1))


def assert_standardised(model, order=slice(None)):
    empty, found = model([torch.from_numpy(scene())] * 2, [BOXES[:0], BOXES])
    expected = ((np.array([COLOUR, [BACKGROUND] * 3])[[0, 1, 0, 1, 0]] - MEAN) / DEVIATION)[:, order]
    assert empty.shape == (0, 3)
    np.testing.assert_allclose(found, expected / np.linalg.norm(expected, axis=1, keepdims=True), atol=5e-3)


@pytest.mark.parametrize(
    ("options", "pixels"),
    [
        ({}, "rgb-imagenet"),
        ({"batch": 4, "dtype": np.float16}, "rgb-imagenet"),
        ({"batch": "N", "size": ("h", "w")}, "rgb-imagenet"),
        ({"prepare": standardising()}, "rgb-255"),
        ({"prepare": standardising(255)}, "rgb-1"),
        ({"prepare": reversing, "channels_last": True}, "bgr-255"),
        ({"prepare": reversing, "dtype": np.uint8}, "bgr-255"),
    ],
)
def test_the_pixels_are_told_from_the_graphs_first_steps(tmp_path, options, pixels):
    model = load(embedder(tmp_path / "reid.onnx", **options))
    assert (model.pixels, model.dim) == (pixels, 3)
    assert_standardised(model)


def test_means_in_reverse_order_show_bgr_and_the_option_overrules(tmp_path):
    backwards = slice(None, None, -1)
    assert_standardised(load(embedder(tmp_path / "own.onnx", standardising(order=backwards))), backwards)
    assert_standardised(load(embedder(tmp_path / "bare.onnx"), reid_pixels="bgr-imagenet"), backwards)
    with pytest.warns(UserWarning, match="--reid-pixels"):
        load(embedder(tmp_path / "last.onnx", channels_last=True))


def test_what_cannot_work_is_refused(tmp_path):
    path = embedder(tmp_path / "reid.onnx", dtype=np.uint8)
    with pytest.raises(ValueError, match="takes whole numbers"):
        load(path, reid_pixels="rgb-1")
    with pytest.raises(ValueError, match="only crops of 32x16"):
        load(path, reid_size="256x128")
    with pytest.raises(ValueError, match="is it a re-identification model"):
        load(detector(path, "yolov8"))


def test_intels_model_knows_the_labelled_people_again(shared):
    folder = shared / "data/MOT15/PETS09-S2L1"
    model, truth = load(shared / "weights/person-reidentification-retail-0287.onnx"), read_tracks(folder / "gt/gt.txt")
    frames = decode_frames(folder / "video.avi", 10)
    images = [torch.from_numpy(next(frames).image) for _ in range(2)]
    rows = [truth[truth[:, 0] == number] for number in (1, 11)]
    before, after = model(images, [torch.from_numpy(own[:, 2:6]) for own in rows])
    assert (model.pixels, model.dim, len(before)) == ("bgr-255", 256, 3)
    assert rows[1][(before @ after.T).argmax(1), 1].tolist() == rows[0][:, 1].tolist()

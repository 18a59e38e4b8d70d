"""Perception on a pretend CUDA device, which has real values and real half precision, and counts its traffic."""

from itertools import islice

import numpy as np
import pytest
import torch

from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.tracking.presets import load_preset
from mpt_torch.vision import embedder
from mpt_torch.vision.networks import Networks
from mpt_torch.vision.perception import Perception
from mpt_torch.vision.weights import load_weights
from tests.support.pretend_cuda import counting, on_pretend_cuda


def looker(shared, device, **options):
    weights = {"detector_weights": shared / "weights/yolox_nano_coco.pth", "detector_size": (160, 160)}
    weights["reid_weights"] = shared / "weights/osnet_x0_25_msmt17.pth"
    perception = Perception(Networks(**weights | options), device)
    context = perception.context(load_preset("imprasso"))
    frames = islice(decode_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"), 4)
    images = [own.image[100:340, 200 + 3 * own.number : 520 + 3 * own.number].copy() for own in frames]
    return perception, lambda count: perception.look([context] * count, images[:count]), images[0].nbytes


def _agrees_with_the_cpu_for_one_upload_a_frame(shared):
    perception, look, frame_bytes = looker(shared, "cuda", half=False)
    assert "half" not in perception.describe()
    look(2)
    with counting() as few:
        look(2)
    with counting() as many:
        found = look(4)
    assert 4 * frame_bytes <= many.uploaded_bytes.total() < 4.1 * frame_bytes
    assert many.uploads.total() - few.uploads.total() == 2
    assert many.waits.total() - few.waits.total() <= 2  # an upload from pageable memory may count as one
    for ours, expected in list(zip(found, looker(shared, "cpu")[1](4), strict=True))[1:]:
        clear = [own.detections[:, 4] > 0.65 for own in (ours, expected)]
        assert clear[0].any()
        np.testing.assert_allclose(ours.detections[clear[0]], expected.detections[clear[1]], atol=1)
        assert (ours.extras["embeddings"][clear[0]] * expected.extras["embeddings"][clear[1]]).sum(1).min() > 0.95
        np.testing.assert_allclose(ours.warp, expected.warp, atol=0.1)


def test_a_gpu_agrees_with_the_cpu_for_one_upload_a_frame(shared):
    on_pretend_cuda(_agrees_with_the_cpu_for_one_upload_a_frame, shared)


def test_a_crowd_is_embedded_in_chunks_of_bounded_size():
    work = [(index, torch.zeros(count, 4)) for index, count in enumerate([3, 600, 200, 50, 7])]
    sizes = [sum(len(boxes) for _, boxes in chunk) for chunk in embedder._chunks(work, 256)]
    assert (sum(sizes), max(sizes)) == (860, 256)


def _goes_on_in_float32(shared, folder):
    # One layer a million times as loud, and the next step as much quieter: the same network, but for half precision.
    state, layer = load_weights(shared / "weights/yolox_nano_coco.pth"), "backbone.backbone.dark2.0.dconv"
    for name, factor in {"conv.weight": 1e6, "bn.running_mean": 1e6, "bn.weight": 1e-6}.items():
        state[f"{layer}.{name}"] = state[f"{layer}.{name}"] * factor
    torch.save(state, folder / "loud.pth")
    perception, look, _ = looker(shared, "cuda", detector_weights=folder / "loud.pth", reid="none", cmc="none")
    assert "half precision" in perception.describe()
    with pytest.warns(UserWarning, match="NaN or inf in half precision.*--no-half"):
        (seen,) = look(1)
    assert (seen.detections[:, 4] > 0.5).any()
    assert "half precision" not in perception.describe()


def test_an_overflow_in_half_precision_goes_on_in_float32(shared, tmp_path):
    on_pretend_cuda(_goes_on_in_float32, shared, tmp_path)


def _asks_for_a_larger_detector(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPT_CACHE", str(folder))
        patch.setenv("MPT_WEIGHTS_URL", folder.as_uri())  # an empty mirror
        for device, name in (("cpu", "yolox_nano"), ("cuda", "yolox_s")):
            with pytest.raises(OSError, match=f"{name}.pth"):
                Perception(Networks(), device).context(load_preset("default"))


def test_a_gpu_gets_a_larger_detector(tmp_path):
    on_pretend_cuda(_asks_for_a_larger_detector, tmp_path)

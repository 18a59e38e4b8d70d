"""Small stand-ins for the models and videos that the manual takes its reader to have."""

import sys
import urllib.request
from pathlib import Path

import pytest
import torch
from torchvision.models import detection

from mpt_torch.vision import weights
from tests.support.footage import encode
from tests.support.onnx_models import detector, embedder, scene
from tests.support.own_detectors import imitations

_SSDLITE = detection.ssdlite320_mobilenet_v3_large


def random_ssdlite(weights=None):
    """The real network with random weights, and a bias that makes it see people."""
    torch.manual_seed(0)
    model = _SSDLITE(weights=None, weights_backbone=None, detections_per_img=3, topk_candidates=20, score_thresh=0.1)
    model.head.classification_head.module_list[3][1].bias.data[1] = 8
    return model


def furnish_reader(shared, tmp_path, monkeypatch):
    """Fill the folder, and make it the working one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(urllib.request.OpenerDirector, "open", lambda *_, **__: pytest.fail("it would download"))
    monkeypatch.setattr(detection, "ssdlite320_mobilenet_v3_large", random_ssdlite)
    for name, module in imitations().items():
        monkeypatch.setitem(sys.modules, name, module)
    for name, ours in {"yolox_nano.pth": "yolox_nano_coco.pth", "osnet_x0_25_msmt17.pth": None}.items():
        (tmp_path / name).symlink_to(shared / "weights" / (ours or name))
    monkeypatch.setattr(weights, "cache_dir", lambda kind: tmp_path)
    Path("videos").mkdir()
    for name in ("street.mp4", "videos/door.mp4"):
        encode(name, [scene()] * 8, crf="1", pixels="yuv444p", rate=5)
    detector("model.onnx", "yolov8")
    embedder("reid.onnx")

"""The pages whose examples need a model of the reader's own, run with small stand-ins for those.

Their Python is fenced as `py`, which the test of all pages leaves alone. A block that begins with a file's name is
saved under it.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

from mpt_torch import track_frames
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.tables.results import find_result
from tests.support.commands import mpt
from tests.support.footage import encode
from tests.support.manual import PAGES, blocks, commands
from tests.support.onnx_models import scene
from tests.support.own_detectors import QUICK
from tests.support.readers import furnish_reader, random_ssdlite

GUIDES = [page for page in PAGES if any(block.language == "py" for block in blocks(page))]


@pytest.fixture
def reader(shared, tmp_path, monkeypatch):
    furnish_reader(shared, tmp_path, monkeypatch)


@pytest.mark.filterwarnings("ignore:.*nothing was detected")  # by YOLOX, in a video of a rectangle
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_each_example_runs_and_each_command_finds_tracks(page, reader):
    namespace = {}
    for block in blocks(page):
        if block.language == "py" and block.file_name:
            Path(block.file_name).write_text(block.code)
        elif block.language == "py":
            exec(compile("\n" * block.line + block.code, page, "exec"), namespace)
        elif block.language == "sh":
            for words in commands(block.code):
                mpt(*words[1:], "--no-compile")
                result = find_result(Path("results"), "street")
                assert len(read_tracks(result)) >= 8, words
                result.unlink()
    assert len(GUIDES) >= 2


def test_torchvisions_boxes_and_names_reach_the_tracks(tmp_path):
    model = random_ssdlite().eval()

    def detect(frames):
        return model([torch.from_numpy(frame).permute(2, 0, 1) / 255 for frame in frames])

    options = {"detector": detect, "class_names": "coco91", "classes": "person", **QUICK}
    (frame,) = track_frames(encode(tmp_path / "a.mp4", [scene()]), **options)
    with torch.no_grad():
        (own,) = detect([frame.image])
    assert len(frame.tracks)
    np.testing.assert_allclose(frame.tracks[:, :4], own["boxes"][frame.tracks[:, 7].astype(int)], atol=0.01)
    assert {frame.class_names[label] for label in frame.tracks[:, 6]} == {"person"}

import subprocess
import sys

import av
import numpy as np
import pytest
import torch

from mpt_torch.io.tables.mot import read_detections
from mpt_torch.vision.embedder import TorchreidEmbedder
from mpt_torch.vision.weights import load_weights
from mpt_torch.vision.yolox import YoloxDetector


def first_frame(path):
    with av.open(path) as video:
        return torch.from_numpy(next(video.decode(video=0)).to_ndarray(format="rgb24"))


@pytest.fixture
def nano(shared):
    return shared / "weights/yolox_nano_coco.pth"


def test_a_frame_gets_the_same_bits_in_any_batch_on_any_number_of_threads(shared, nano):
    frame, detector = first_frame(shared / "data/MOT15/PETS09-S2L1/video.avi"), YoloxDetector(weights=nano)
    embedder = TorchreidEmbedder(weights=shared / "weights/osnet_x0_25_msmt17.pth")

    def look(frames):
        found = detector(frames, 0.5)
        return [torch.cat(pair, 1) for pair in zip(found, embedder(frames, [own[:, :4] for own in found]), strict=True)]

    frames = [frame, frame[:400], frame * 0, frame.flip(1)]
    alone = [look([one])[0] for one in frames]
    assert [len(own) >= 2 for own in alone] == [True, True, False, True]
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            assert all(map(torch.equal, look(frames), alone))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(1)


def test_other_classes_are_found_on_request(shared, nano):
    frame = first_frame(shared / "data/MOT15/PETS09-S2L1/video.avi")
    (found,) = YoloxDetector(weights=nano, classes=(2, 7), size=(640, 640))([frame], 0.3)
    assert len(found)
    assert set(found[:, 5].tolist()) <= {2, 7}
    assert (found[:, 0] > 600).all()  # they are parked at the top right


def test_one_class_weights_get_bytetracks_preprocessing(nano, tmp_path):
    state = {name: tensor[:1] if "cls_preds" in name else tensor for name, tensor in load_weights(nano).items()}
    torch.save({"model": state}, tmp_path / "crowd.pth.tar")
    red = torch.tensor([255, 0, 0], dtype=torch.uint8).repeat(100, 301, 1)
    coco, crowd = (YoloxDetector(weights=path).prepare(red)[0] for path in (nano, tmp_path / "crowd.pth.tar"))
    assert (coco[:, 0, 0].tolist(), coco[:, -1, -1].tolist(), coco.shape[2]) == ([0, 0, 255], [114] * 3, 416)
    assert crowd[:, 0, 0].tolist() == pytest.approx([(1 - 0.485) / 0.229, -0.456 / 0.224, -0.406 / 0.225])
    assert crowd.shape[2] == 1088


def test_the_wrong_weights_are_named(shared, nano):
    with pytest.raises(ValueError, match="for yolox-nano, not for yolox-x"):
        YoloxDetector("yolox-x", nano)
    with pytest.raises(ValueError, match="not a YOLOX checkpoint"):
        YoloxDetector(weights=shared / "weights/osnet_x0_25_msmt17.pth")
    with pytest.raises(ValueError, match="does not fit"):
        TorchreidEmbedder(weights=nano)


def test_embeddings_agree_with_the_stored_ones(shared):
    folder = shared / "data/MOT17-val/MOT17-09-FRCNN"
    rows = read_detections(folder / "det/det.txt")
    chosen = (rows[:, 0] == 1) & (rows[:, 5] > 0.6)
    embedder = TorchreidEmbedder(weights=shared / "weights/osnet_x0_25_msmt17.pth")
    (ours,) = embedder([first_frame(folder / "video.mp4")], [torch.from_numpy(rows[chosen, 1:5])])
    assert (ours.numpy() * np.load(folder / "det/embeddings.npy")[chosen]).sum(1).min() > 0.9


def test_the_networks_load_where_opencv_does_not(shared, nano, tmp_path):
    (tmp_path / "cv2.py").write_text("raise ImportError('libGL.so.1: cannot open shared object file')")
    code = (
        f"import sys, pathlib; sys.path.insert(0, '{tmp_path}'); from mpt_torch.vision import yolox, embedder;"
        f"yolox.YoloxDetector(weights=pathlib.Path('{nano}'));"
        f"print(embedder.TorchreidEmbedder(weights=pathlib.Path('{shared}/weights/osnet_x0_25_msmt17.pth')).dim)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "512"

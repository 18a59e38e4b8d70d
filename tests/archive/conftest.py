from itertools import islice

import pytest

from mpt_torch.io.video.decoding import read_frames
from mpt_torch.io.video.encoding import write_video
from tests.support.archives import shrink_rounds


@pytest.fixture(scope="session")
def videos(shared, tmp_path_factory):
    """A folder of three short cuts of PETS09, around a few people, from a camera that pans."""
    folder = tmp_path_factory.mktemp("videos")
    frames = [image for _, image in islice(read_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"), 30)]
    for name, (start, stop) in {"long": (0, 18), "middle": (18, 26), "short": (26, 30)}.items():
        cut = (image[100:340, 200 + 2 * index : 520 + 2 * index].copy() for index, image in enumerate(frames))
        write_video(folder / f"{name}.mp4", islice(cut, start, stop), 7)
    return folder


@pytest.fixture(scope="session")
def detector(shared):
    return "--detector-weights", shared / "weights/yolox_nano_coco.pth", "--detector-size", "160"


@pytest.fixture(scope="session")
def networks(shared, detector):
    return *detector, "--reid-weights", shared / "weights/osnet_x0_25_msmt17.pth"


@pytest.fixture
def small_rounds(monkeypatch):
    shrink_rounds(monkeypatch.setattr)

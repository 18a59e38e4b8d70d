"""Jobs on videos, against a plain loop over the frames of each."""

import shutil

import numpy as np
import pytest
import torch

from mpt_torch import track_videos
from mpt_torch.io.tables.mot import read_detections, read_tracks
from mpt_torch.io.video.decoding import decode_frames, probe
from mpt_torch.vision.camera import CameraMotion
from mpt_torch.vision.embedder import TorchreidEmbedder
from mpt_torch.vision.perception import Perception
from mpt_torch.vision.yolox import YoloxDetector
from tests.support.archives import EAGER, files_in, write_detections
from tests.support.commands import mpt


def plain_tracks(shared, path, stride):
    detector = YoloxDetector(None, shared / "weights/yolox_nano_coco.pth", size=(160, 160))
    embedder, motion = TorchreidEmbedder(None, shared / "weights/osnet_x0_25_msmt17.pth"), CameraMotion()
    rows, embeddings, warps, before = [], [], np.tile(np.eye(3), (100, 1, 1)), None
    for decoded in decode_frames(path, stride):
        number, frame = decoded.number, torch.from_numpy(decoded.image)
        (found,), view = detector([decoded.pixels]), motion.reduce(decoded.pixels)
        rows.append(np.insert(found[:, :5].double().numpy(), 0, number, 1))
        embeddings.append(embedder([frame], [found[:, :4]])[0].half().numpy())
        if before:
            warps[number - 1] = motion([before], [view], [found[found[:, 4] > 0.3]])[0]
        before = view
    extras = {"embeddings": [np.concatenate(embeddings)], "warps": [warps]}
    return track_videos([np.concatenate(rows)], "imprasso", "none", False, stride=stride, **extras)[0].numpy()


@pytest.mark.parametrize("stride", [1, 3])
def test_a_batch_of_videos_gives_what_a_plain_loop_gives(shared, videos, networks, tmp_path, small_rounds, stride):
    options = ("--post", "none", "--stride", stride, "--batch", 2, "--format", "csv")
    mpt("track", videos, "-o", tmp_path, *EAGER, *networks, *options)
    expected = plain_tracks(shared, videos / "long.mp4", stride)
    assert len(expected) > 12 / stride
    np.testing.assert_allclose(read_tracks(tmp_path / "long.csv")[:, :7], expected[:, :7], atol=0.01)
    times = np.genfromtxt(tmp_path / "long.csv", delimiter=",", names=True)["time"]
    np.testing.assert_allclose(times, (expected[:, 0] - 1) / 7, atol=1e-5)


def test_a_finished_videos_place_is_taken_at_once(videos, detector, tmp_path, monkeypatch):
    def look(self, cameras, *arguments):
        batches.append([names.setdefault(id(camera), (len(names), camera))[0] for camera in cameras])
        return real(self, cameras, *arguments)

    batches, names, real = [], {}, Perception.look
    monkeypatch.setattr(Perception, "look", look)
    mpt("track", videos, "-o", tmp_path, *EAGER, *detector, "--reid", "none", "--cmc", "none", "--batch", 2)
    assert batches[:13] == [[0, 1]] * 8 + [[0]] + [[0, 2]] * 4  # an end shows when no frame comes
    assert [0, 0] in batches[13:]  # the last video fills the batch alone


@pytest.mark.parametrize("options", [(), ("--stride", 2, "--classes", "person,car", "--cmc-model", "homography")])
def test_detecting_first_changes_nothing(videos, networks, tmp_path, options):
    video, rest = videos / "middle.mp4", (*EAGER, "--format", "jsonl")
    mpt("track", video, "-o", tmp_path / "direct", *rest, *networks, *options)
    mpt("detect", video, "-o", tmp_path / "seen", *networks, *options)
    assert {"middle/det/det.txt", "middle/det/embeddings.npy", "middle/cmc.txt"} < set(files_in(tmp_path / "seen"))
    mpt("track", tmp_path / "seen", "-o", tmp_path / "later", *rest)
    assert files_in(tmp_path / "later") == files_in(tmp_path / "direct")
    assert files_in(tmp_path / "direct")["middle.jsonl"]


def test_detecting_again_keeps_the_users_files(videos, detector, tmp_path):
    command = ("detect", videos / "short.mp4", "-o", tmp_path, *detector, "--reid", "none")
    mpt(*command)
    (tmp_path / "short/notes.md").write_text("mine")
    assert "1 skipped" in mpt(*command)
    mpt(*command, "--cmc", "none", "--min-score", 0.5)
    assert set(files_in(tmp_path / "short")) == {"notes.md", "seqinfo.ini", "times.txt", "det/det.txt"}
    assert read_detections(tmp_path / "short/det/det.txt")[:, 5].min() >= 0.5


def test_stored_detections_get_motion_from_the_frames_and_embeddings_on_request(shared, videos, tmp_path):
    # A thin box that stands still in the world, while the camera pans by more than its width in a stride.
    rows = np.array([[frame, 150 - 2 * frame, 50, 154 - 2 * frame, 150, 0.9] for frame in range(1, 19)])
    write_detections(tmp_path / "pan/det/det.txt", rows)
    shutil.copy(videos / "long.mp4", tmp_path / "pan/video.mp4")
    command = ("track", tmp_path / "pan", "-o", tmp_path / "out", *EAGER, "--stride", 4)
    assert "pan.txt: 1 tracks" in mpt(*command)
    assert "pan.txt: 5 tracks" in mpt(*command, "--cmc", "none")
    reid = ("--reid-weights", shared / "weights/osnet_x0_25_msmt17.pth")
    mpt("detect", tmp_path / "pan", "-o", tmp_path / "seen", *reid, "--stride", 4)
    embeddings = np.load(tmp_path / "seen/pan/det/embeddings.npy")
    assert np.flatnonzero(embeddings.any(1)).tolist() == [0, 4, 8, 12, 16]
    write_detections(tmp_path / "pan/det/det.txt", rows + np.array([20, 0, 0, 0, 0, 0]))
    with pytest.raises(ValueError, match=r"goes on to frame 38, but .*video.mp4 ends"):
        mpt(*command)


def test_bad_videos_are_named_and_stop_no_other(videos, detector, tmp_path):
    (tmp_path / "in").mkdir()
    data = (videos / "long.mp4").read_bytes()
    contents = {"good": (videos / "short.mp4").read_bytes(), "cut": data[: len(data) * 3 // 4], "junk": b"no video"}
    for name, content in contents.items():
        (tmp_path / f"in/{name}.mp4").write_bytes(content)
    with pytest.raises(ValueError, match=r"(?s)2 of 3 sources failed.*cut\.mp4.*junk\.mp4"):
        mpt("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER, *detector, "--reid", "none")
    assert set(files_in(tmp_path / "out")) == {"good.txt"}


def test_weights_that_do_not_load_end_the_job_once(videos, tmp_path):
    (tmp_path / "weights.pth").write_text("no weights")
    with pytest.raises(ValueError, match=r"^\S*weights.pth is damaged"):
        mpt("track", videos, "-o", tmp_path / "out", "--detector-weights", tmp_path / "weights.pth")


def test_a_render_inside_the_source_folder_is_no_source_and_replaces_none(videos, detector, tmp_path):
    shutil.copy(videos / "short.mp4", tmp_path)
    options = (*EAGER, *detector, "--reid", "none", "--render")
    with pytest.raises(ValueError, match=r"short\.mp4 is an input"):
        mpt("track", tmp_path, "-o", tmp_path, *options)
    mpt("track", tmp_path, "-o", tmp_path / "out", *options)
    assert probe(tmp_path / "out/short.mp4")[1:] == (4, (240, 320))
    assert "0 done, 1 skipped" in mpt("track", tmp_path, "-o", tmp_path / "out", *options)

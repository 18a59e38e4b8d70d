"""Jobs on stored detections, against `track_videos` on the whole of each."""

import subprocess
import sys

import numpy as np
import pytest

from mpt_torch import track_videos
from mpt_torch.archive import batching, publishing
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.tracking.presets import preset_names
from tests.support.archives import EAGER, ROOT, files_in, write_detections, write_sequence
from tests.support.commands import mpt

BOX = [10, 10, 50, 110]


def assert_result(path, expected):
    found, expected = (rows[np.lexsort((rows[:, 1], rows[:, 0]))] for rows in (read_tracks(path), expected.numpy()))
    assert len(expected)
    np.testing.assert_array_equal(found[:, :2], expected[:, :2])
    np.testing.assert_allclose(found[:, 2:7], expected[:, 2:7], atol=0.02)


def assert_like_whole(folder, scenes, preset, post, stride=1):
    options = ("--preset", preset, "--post", post, "--stride", stride, "--no-compile", "--batch", 2)
    mpt("track", folder / "in", "-o", folder / "out", *options)
    extras = {"embeddings": [scene.embeddings for scene in scenes], "warps": [scene.warps for scene in scenes]}
    whole = track_videos([scene.detections for scene in scenes], preset, post, False, stride=stride, **extras)
    for index, expected in enumerate(whole):
        assert_result(folder / f"out/{index}.txt", expected)


@pytest.mark.parametrize(("post", "stride"), [("none", 1), ("gsi", 3), ("link", 1)])
def test_pieces_of_unequal_videos_give_what_the_whole_videos_give(tmp_path, small_rounds, post, stride):
    scenes = [
        write_sequence(tmp_path / "in/0", 0, 8, 50),
        write_sequence(tmp_path / "in/1", 1, 3, 7),
        write_sequence(tmp_path / "in/2", 2, 5, 41, order=np.random.default_rng(0).permutation),
    ]
    assert_like_whole(tmp_path, scenes, "imprasso", post, stride)


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_can_be_cut_into_pieces(tmp_path, small_rounds, preset):
    assert_like_whole(tmp_path, [write_sequence(tmp_path / "in/0", 3, 16, 30)], preset, "none")


@pytest.mark.parametrize("post", ["none", "link"])
def test_revisions_reach_back_into_earlier_pieces(tmp_path, monkeypatch, post):
    def run_plans(plans, **options):
        tracked = real(plans, **options)
        revised.extend(tracked[0].revisions)
        return tracked

    scene, real, revised = write_sequence(tmp_path / "in/0", 1, 30, 40), batching.run_plans, []
    monkeypatch.setattr(batching, "run_plans", run_plans)
    monkeypatch.setattr(batching, "_ROUND_BYTES", 1)
    monkeypatch.setattr(publishing, "_ROWS", 50)
    assert_like_whole(tmp_path, [scene], "multi-hypothesis", post)
    assert revised


def test_frames_from_zero_and_far_apart_keep_their_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "_ROUND_BYTES", 1)
    write_detections(tmp_path / "far.txt", np.array([[frame, *BOX, 0.9] for frame in (0, 30, 131, 2_000_000_000)]))
    mpt("track", tmp_path / "far.txt", "-o", tmp_path / "out", *EAGER, "--post", "none")
    assert read_tracks(tmp_path / "out/far.txt")[:, :2].tolist() == [[0, 1], [30, 1], [131, 2], [2_000_000_000, 3]]


def test_bad_files_are_named_and_stop_no_other(tmp_path):
    for name in ("good", "warps", "embeddings", "wider", "seqinfo"):
        scene = write_sequence(tmp_path / "in" / name, 0, frames=10)
    (tmp_path / "in/warps/cmc.txt").write_text("0 1 0 0 0 1 0\n")
    (tmp_path / "in/seqinfo/seqinfo.ini").write_text("[Sequence]\nframeRate=fast\n")
    np.save(tmp_path / "in/embeddings/det/embeddings.npy", scene.embeddings[:3])
    np.save(tmp_path / "in/wider/det/embeddings.npy", np.tile(scene.embeddings, 2))
    write_detections(tmp_path / "in/percent.txt", scene.detections * [1, 1, 1, 1, 1, 100])
    (tmp_path / "in/row.txt").write_text("1,-1,1,2,30,40,0.9\n2,-1,1,x,30,40,0.9\n")
    with pytest.raises(ValueError, match="5 of 7 sources failed") as raised:
        mpt("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER)
    causes = ("cmc.txt has 1 warps for 10 frames", "has 3 embeddings", "row.txt, line 2", "score_scale", "seqinfo.ini")
    assert [cause for cause in causes if cause not in str(raised.value)] == []
    assert set(files_in(tmp_path / "out")) == {"good.txt", "wider.txt"}


def test_a_video_that_breaks_its_batch_fails_alone(tmp_path, monkeypatch):
    def run_plans(plans, **options):
        if any(plan.clip.name == "huge" for plan in plans):
            raise MemoryError("out of memory")
        return real(plans, **options)

    real = batching.run_plans
    monkeypatch.setattr(batching, "run_plans", run_plans)
    for name in ("huge", "plain"):
        write_sequence(tmp_path / "in" / name, 0, frames=5)
    with pytest.raises(ValueError, match="huge: MemoryError: out of memory"):
        mpt("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER)
    assert set(files_in(tmp_path / "out")) == {"plain.txt"}


def test_warnings_concern_the_whole_video_not_a_piece(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(batching, "_ROUND_BYTES", 1)
    write_detections(tmp_path / "in/faint.txt", np.array([[frame, *BOX, 0.25] for frame in (1, 2, 3)]))
    write_detections(tmp_path / "in/late.txt", np.array([[1, *BOX, 0.25], [2, 9, 9, 5, 5, 0.9], [3, *BOX, 0.9]]))
    mpt("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER)
    first, second = sorted(str(warning.message) for warning in recwarn)
    assert first.startswith("faint: no track can start, because the best score is 0.25")
    assert second.startswith("late: ignored 1 detections")


@pytest.mark.parametrize(("options", "ids"), [((), 2), (("--set", "frame_rate=30"), 1)])
def test_the_sources_frame_rate_holds_unless_the_user_sets_one(tmp_path, options, ids):
    write_detections(tmp_path / "slow/det/det.txt", np.array([[1, *BOX, 0.9], [11, *BOX, 0.9]]))
    (tmp_path / "slow/seqinfo.ini").write_text("[Sequence]\nframeRate=5\n")
    mpt("track", tmp_path / "slow", "-o", tmp_path, *EAGER, "--set", "clock=seconds", "--format", "csv", *options)
    table = np.genfromtxt(tmp_path / "slow.csv", delimiter=",", names=True)
    assert (table["id"].max(), table["time"].tolist()) == (ids, [0, 2])


def test_stored_time_stamps_are_the_time_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "_ROUND_BYTES", 1)
    write_detections(tmp_path / "in/det/det.txt", np.array([[frame, *BOX, 0.9] for frame in (1, 2, 3, 4, 6)]))
    (tmp_path / "in/seqinfo.ini").write_text("[Sequence]\nframeRate=10\n")
    np.savetxt(tmp_path / "in/times.txt", [0, 0.1, 0.2, 0.3, 60, 60.1])  # the camera paused
    mpt("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER, "--post", "none")
    assert read_tracks(tmp_path / "out/in.txt")[:, 1].tolist() == [1, 1, 1, 1, 2]


def test_classes_choose_among_stored_ones(tmp_path):
    (tmp_path / "street.csv").write_text("frame,x1,y1,x2,y2,score,class\n1,0,0,40,90,0.9,0\n1,99,0,190,50,0.9,2\n")
    mpt("track", tmp_path / "street.csv", "-o", tmp_path / "out", *EAGER, "--classes", "car", "--format", "parquet")
    assert read_tracks(tmp_path / "out/street.parquet")[:, [2, 7]].tolist() == [[99, 2]]


@pytest.mark.parametrize(("copies", "expected"), [(1, None), (100, True)])
def test_the_size_of_the_whole_job_decides_whether_to_compile(tmp_path, monkeypatch, copies, expected):
    def run_plans(plans, compile, **_):
        choices.append(compile)
        raise KeyboardInterrupt

    choices = []
    monkeypatch.setattr(batching, "run_plans", run_plans)
    rows = np.array([[frame, *BOX, 0.9] for frame in range(1, 2000)])
    for index in range(copies):
        write_detections(tmp_path / f"in/{index}.txt", rows)
    mpt("track", tmp_path / "in", "-o", tmp_path / "out", "--preset", "imprasso", "--batch", 1, status=130)
    assert choices == [expected]


def test_stored_detections_need_no_video_network_or_cluster_library(tmp_path):
    write_detections(tmp_path / "cam.txt", simulate(0, 3, 5).detections)
    code = "import sys; from mpt_torch.cli import app; app(standalone_mode=False); print(*sys.modules)"
    command = [sys.executable, "-c", code, "track", tmp_path / "cam.txt", "-o", tmp_path / "out", "--no-compile"]
    modules = set(subprocess.check_output(command, text=True, cwd=ROOT).split())
    assert "mpt_torch.archive.batching" in modules
    assert not modules & {"av", "yolox", "torchreid", "torchvision", "cv2", "dask", "distributed"}

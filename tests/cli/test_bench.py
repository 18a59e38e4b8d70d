"""That the benchmarks run and give rates. How high those are is not for a test to say."""

import pytest

from mpt_torch.batch.clips import Clip
from mpt_torch.evaluation.benchmarks import peers, scale, throughput
from mpt_torch.evaluation.benchmarks.timing import Work, compare
from mpt_torch.evaluation.simulator import simulate
from tests.support.commands import mpt

CLIPS = [Clip(simulate(0, 4, 12).detections)]


def test_contenders_take_turns_and_are_compared_with_the_first():
    calls = []
    rows = compare({name: Work(lambda name=name: calls.append(name), 10) for name in "ab"}, runs=2)
    assert (calls, rows["a"]["ratio"]) == (list("abab"), 1)


def test_ours_runs_beside_pyxtrackers(tmp_path):
    (tmp_path / "cam.txt").write_text("".join(f"{frame},-1,10,20,40,100,0.9\n" for frame in range(1, 9)))
    rows = mpt("bench", tmp_path / "cam.txt", "--repeat", 2, "--runs", 1).splitlines()[1:4]
    assert [row.split()[0] for row in rows] == ["pyxtrackers", "eager", "compiled"]
    assert all(float(row.split()[-2]) > 0 for row in rows)


@pytest.mark.parametrize("make", [peers.pyxtrackers, peers.roboflow])
def test_a_peer_really_tracks_what_it_is_given(make):
    peer = make()
    tracker = peer.create()
    found = [peer.read(tracker.update(frame)) for frame in peers.frames_of(CLIPS[0], peer)]
    assert len(set(found[-1][:, 4])) >= 3


def test_the_cost_matrices_are_the_trackers_own():
    matrices = throughput._cost_matrices(CLIPS, "imprasso")
    assert len(matrices) == 1024
    assert (matrices[-1].amin(1) < 1).sum() >= 3


def test_the_scale_plot_is_drawn(tmp_path):
    cells = {(people, streams): scale.Cell(streams, 5, 9) for people in scale.FRAMES for streams in scale.STREAMS}
    scale._draw(cells, tmp_path / "scale.png")
    assert (tmp_path / "scale.png").read_bytes().startswith(b"\x89PNG")

"""A large job links in side processes, which must change no result."""

import pytest
import torch

from mpt_torch import track_files
from mpt_torch.archive import batching
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline import side_processes
from tests.support.archives import write_detections


@pytest.mark.filterwarnings("ignore:.*no frame rate")
@pytest.mark.parametrize("broken", [False, True])
def test_side_processes_change_no_result_even_if_they_fail(tmp_path, monkeypatch, broken):
    for seed in range(3):
        write_detections(tmp_path / f"{seed}.txt", simulate(seed, 6, 40).detections)
    expected, threads, done_here = track_files(tmp_path, compile=False), torch.get_num_threads(), []
    postprocess = side_processes.postprocess
    monkeypatch.setattr(side_processes, "postprocess", lambda *given: done_here.append(1) or postprocess(*given))
    monkeypatch.setattr("mpt_torch.archive.postprocessing.postprocess", None)
    monkeypatch.setattr(batching, "_ASIDE_BYTES", 0)
    if broken:
        monkeypatch.setattr(side_processes, "_START", "raise SystemExit(1)")
    try:
        torch.set_num_threads(2)
        found = track_files(tmp_path, compile=False)
    finally:
        torch.set_num_threads(threads)
    assert len(found) == 3 and all(found[name] == table for name, table in expected.items())
    assert len(done_here) == 3 * broken

"""A large job is shared with side processes, which must change no result."""

import time

import pytest
import torch

from mpt_torch.archive import side_processes
from mpt_torch.evaluation.simulator import simulate
from tests.support.archives import write_detections
from tests.support.commands import mpt

SERVING = """
import os, sys
sys.path[:] = sys.argv[1:]
from mpt_torch.archive import side_processes
run_tasks = side_processes.run_tasks
def marked(*given):
    open({mark!r}, "w").close()
    {work}
side_processes.run_tasks = marked
side_processes.serve()
"""
FATES = {
    "works": ("run_tasks(*given); print('noise', flush=True)", False),
    "dies with its work done": ("run_tasks(*given[:3], side_processes.Tally()); os._exit(1)", False),
    "fails": ("raise OSError", True),
}


@pytest.mark.parametrize("fate", FATES)
def test_a_side_process_changes_no_result(tmp_path, monkeypatch, fate):
    (work, is_all_done_here), mark, done_here = FATES[fate], tmp_path / "taken", []
    (tmp_path / "in").mkdir()
    for seed in range(6):
        write_detections(tmp_path / f"in/{seed}.txt", simulate(seed, 6, 40).detections)
    mpt("track", tmp_path / "in", "--no-compile", "-o", tmp_path / "alone")
    run_tasks, threads = side_processes.run_tasks, torch.get_num_threads()

    def after_the_other(job, tasks, *rest):
        deadline = time.monotonic() + 120
        while not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        done_here.extend(tasks)
        run_tasks(job, tasks, *rest)

    monkeypatch.setattr(side_processes, "run_tasks", after_the_other)
    monkeypatch.setattr(side_processes, "_START", SERVING.format(mark=str(mark), work=work))
    monkeypatch.setattr(side_processes, "_BYTES_A_PROCESS", 1)
    monkeypatch.setattr(side_processes, "_FEWEST_BYTES", 1)
    try:
        torch.set_num_threads(2)
        said = mpt("track", tmp_path / "in", "--no-compile", "-o", tmp_path / "shared")
    finally:
        torch.set_num_threads(threads)
    assert "6 done" in said and mark.exists() and (len(done_here) == 6) == is_all_done_here
    for seed in range(6):
        assert (tmp_path / f"shared/{seed}.txt").read_bytes() == (tmp_path / f"alone/{seed}.txt").read_bytes()

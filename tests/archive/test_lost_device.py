"""A GPU that stops working is no video's fault."""

import logging

import pytest
from distributed import Scheduler, SpecCluster, Worker, get_worker

from mpt_torch.archive import batching
from mpt_torch.archive.job import Job
from mpt_torch.archive.progress import Tally
from mpt_torch.archive.run import run_job
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.system.devices import DeviceLostError
from mpt_torch.tracking.configuration import config_of
from tests.support.archives import EAGER, files_in, write_sequence
from tests.support.commands import mpt
from tests.support.pretend_cuda import Device, on_pretend_cuda


@pytest.fixture
def archive(tmp_path):
    for seed in range(6):
        write_sequence(tmp_path / f"in/{seed}", seed, frames=4)
    return tmp_path


def lose_the_device_after_two_videos(folder):
    class Failing(Tally):
        def conclude(self, outcome):
            super().conclude(outcome)
            Device.fault = "an illegal memory access was encountered"

    job = Job(config_of("imprasso", None, {}), folder / "out", device="cuda", batch=2, compile=False)
    with pytest.raises(DeviceLostError, match=r"cuda has stopped working.*illegal memory.*No video is at fault"):
        run_job(job, find_sources([folder / "in"]), tally := Failing())
    return [outcome.status for outcome in tally.outcomes.values()]


def test_the_job_ends_and_the_same_command_goes_on(archive):
    assert on_pretend_cuda(lose_the_device_after_two_videos, archive) == ["done", "done"]
    assert "4 done, 2 skipped" in mpt("track", archive / "in", "-o", archive / "out", *EAGER)


@pytest.fixture
def cluster(monkeypatch):
    """Two workers in this process, on 127.0.0.1. Those named in its `broken` lose their device."""
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    specs = {name: {"cls": Worker, "options": {**local, "nthreads": 1, "memory_limit": 0}} for name in ("a", "b")}
    run_plans = batching.run_plans

    def run_or_fail(*arguments, **options):
        if get_worker().name in made.broken:
            made.failures += 1
            raise DeviceLostError("device cuda has stopped working: an illegal memory access")
        return run_plans(*arguments, **options)

    scheduler = {"cls": Scheduler, "options": {**local, "port": 0}}
    with SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as made:
        made.failures = 0
        yield made, lambda: monkeypatch.setattr(batching, "run_plans", run_or_fail)


def test_other_workers_take_the_work_of_one_whose_device_is_lost(archive, cluster):
    made, break_devices = cluster
    command = ("track", archive / "in", *EAGER)
    mpt(*command, "-o", archive / "local")
    break_devices()
    command += ("-o", archive / "out", "--scheduler", made.scheduler_address)
    made.broken = {"a", "b"}
    with pytest.warns(UserWarning), pytest.raises(DeviceLostError, match=r"no worker is left.*No video is at fault"):
        mpt(*command)
    made.broken, made.failures = {"a"}, 0
    with pytest.warns(UserWarning, match="gets no more work: .*illegal memory access"):
        printed = mpt(*command)
    assert (made.failures, "6 done" in printed, "used: " in printed, "note: " in printed) == (1, True, True, True)
    assert files_in(archive / "out") == files_in(archive / "local")

"""Real Dask clusters on 127.0.0.1, in processes that refuse every other address."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import partial

import psutil
import pytest

from mpt_torch.archive.cluster import worker_environments
from tests.support.archives import EAGER, ROOT, checkpoints_in, files_in, wait_for, write_sequence
from tests.support.commands import mpt

# Loaded by every process that a test starts. It also lets a test give a worker a video that kills it.
SITE = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event == "socket.getaddrinfo":
        host = arguments[0]
    elif event == "open" and "DEADLY" in os.environ and os.environ["DEADLY"] in str(arguments[0]):
        os._exit(9)
    else:
        return
    if host not in ("127.0.0.1", "::1", "localhost"):
        with open(os.environ["REFUSED"], "a") as file:
            print(event, host, file=file)
        raise PermissionError(f"{host} is not this machine")

sys.addaudithook(watch)
"""
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def start(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(SITE)
    base = {"PYTHONPATH": f"{tmp_path / 'site'}:{ROOT}", "REFUSED": str(tmp_path / "refused"), "OMP_NUM_THREADS": "1"}

    @contextmanager
    def python(*arguments, stdout=subprocess.PIPE, **environment):
        command, environment = [sys.executable, *map(str, arguments)], os.environ | base | environment
        with subprocess.Popen(command, env=environment, stdout=stdout, stderr=subprocess.STDOUT, text=True) as process:
            try:
                yield process
            finally:
                process.kill()

    yield python
    assert not (tmp_path / "refused").exists(), (tmp_path / "refused").read_text()


def worker_past_a_checkpoint(process, output):
    locks = {str(path.with_name("lock")) for path in checkpoints_in(output) if path.parent.name.startswith("long")}
    for child in psutil.Process(process.pid).children() if locks else ():
        with suppress(psutil.Error):
            if locks & {file.path for file in child.open_files()}:
                return child
    return None


def test_two_workers_give_the_local_files_though_one_is_killed(start, videos, networks, tmp_path):
    command = ("track", videos, *EAGER, *networks)
    mpt(*command, "-o", tmp_path / "local")
    cluster = ("-o", tmp_path / "out", "--workers", 2, "--checkpoint-every", 0, "--batch", 1)
    with start("-m", "mpt_torch", *command, *cluster) as process:
        wait_for(partial(worker_past_a_checkpoint, process, tmp_path / "out"), process).kill()
        printed = process.communicate()[0]
    assert (process.returncode, "resumed at frame" in printed, "Traceback" in printed) == (0, True, False), printed
    assert files_in(tmp_path / "out", hidden=True) == files_in(tmp_path / "local", hidden=True)


def test_a_users_own_cluster_outlives_a_bad_file_and_a_deadly_one(start, tmp_path):
    for seed in range(6):
        write_sequence(tmp_path / f"in/{seed}", seed, frames=10)
    mpt("track", tmp_path / "in", "-o", tmp_path / "local", *EAGER)
    write_sequence(tmp_path / "in/deadly", 6, frames=30)  # the largest, so the first share starts with it
    (tmp_path / "in/bad.txt").write_text("1,-1,1,2,30,40,0.9\n2,-1,1,x,30,40,0.9\n")
    (tmp_path / "in/faint.txt").write_text("1,-1,1,2,30,40,0.2\n")
    file, quiet = tmp_path / "scheduler.json", subprocess.DEVNULL
    worker = ("-m", "dask", "worker", "--scheduler-file", file, "--nthreads", 1, *LOOPBACK)
    impatient = "from mpt_torch.archive import cluster; cluster._TRIES = 1; from mpt_torch.cli import main; main()"
    with (
        start("-m", "dask", "scheduler", "--scheduler-file", file, "--port", 0, *LOOPBACK, stdout=quiet),
        start(*worker, stdout=quiet, DEADLY="deadly/det/det.txt"),
        start(
            "-c", impatient, "track", tmp_path / "in", "-o", tmp_path / "out", *EAGER, "--scheduler", file
        ) as process,
    ):
        printed = process.communicate()[0]
    assert process.returncode == 1, printed
    for message in ("2 of 9 sources failed", "workers died", "bad.txt, line 2", "warning: faint: no track can start"):
        assert message in printed
    assert files_in(tmp_path / "out") == files_in(tmp_path / "local") | {"faint.txt": b""}


def test_local_workers_take_the_visible_gpus_in_turn(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5")
    assert [own["CUDA_VISIBLE_DEVICES"] for own in worker_environments(3, "cuda")] == ["2", "5", "2"]
    assert worker_environments(2, "cuda:1") == worker_environments(2, "cpu") == [{}, {}]

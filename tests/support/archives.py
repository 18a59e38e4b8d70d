"""Small archives, and runs of `mpt` that meet with accidents."""

import errno
import multiprocessing
import os
import resource
import signal
import sys
import time
from itertools import count
from pathlib import Path

import numpy as np
import torch

from mpt_torch.archive import batching, workspace
from mpt_torch.evaluation.simulator import simulate
from tests.support.commands import mpt

ROOT = Path(__file__).resolve().parents[2]
EAGER = ("--preset", "imprasso", "--no-compile")


def write_detections(path, rows):
    """MOTChallenge text whose numbers read back exactly."""
    path.parent.mkdir(parents=True, exist_ok=True)
    table = np.column_stack([rows[:, 0], -np.ones(len(rows)), rows[:, 1:3], rows[:, 3:5] - rows[:, 1:3], rows[:, 5]])
    np.savetxt(path, table, "%.17g", ",")


def write_sequence(folder, seed, people=5, frames=40, order=None):
    """A simulated scene with its embeddings and warps, as a sequence folder. `order` rearranges its rows."""
    scene = simulate(seed, people, frames, miss_rate=0.1)
    if order:
        chosen = order(len(scene.detections))
        scene.detections, scene.embeddings = scene.detections[chosen], scene.embeddings[chosen]
    write_detections(folder / "det/det.txt", scene.detections)
    np.save(folder / "det/embeddings.npy", scene.embeddings)
    np.savetxt(folder / "cmc.txt", np.column_stack([range(frames), scene.warps[:, :2].reshape(-1, 6)]), "%.17g", "\t")
    return scene


def files_in(folder, hidden=False):
    """The bytes of each file that a user sees there, or of all."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix(): (folder / path).read_bytes() for path in paths if hidden or path.parts[0] != ".mpt"}


def shrink_rounds(change=setattr):
    """Even a short video is tracked in pieces, from spools on disk."""
    change(batching, "_ROUND_BYTES", 40_000)
    change(batching, "_ROUND_FRAMES", 2)
    change(workspace, "_SPILL", 4000)


def suffering(accident, point, output, *arguments):
    """The exit status and error of `mpt ... -o output` in a process of its own, after `accident(point, output)`.

    It is forked from a server that has done the imports and nothing else.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.support.preloaded"])
    errors = context.SimpleQueue()
    process = context.Process(target=_suffer, args=(accident, point, output, arguments, errors), daemon=True)
    process.start()
    process.join(600)
    return process.exitcode, None if errors.empty() else errors.get()


def _suffer(accident, point, output, arguments, errors):
    torch.set_num_threads(1)
    shrink_rounds()
    accident(point, output)
    try:
        mpt(*arguments, "-o", output)
    except (ValueError, OSError) as error:
        errors.put(str(error))
        sys.exit(1)


def _from_change(point, folder, action):
    """Call `action(event)` before this process's changes to the files under `folder`, from number `point` on."""
    changes = count(1)

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changing = writes or event in ("os.rename", "os.remove", "os.mkdir", "shutil.rmtree")
        if changing and str(arguments[0]).startswith(str(folder)) and next(changes) >= point:
            action(event)

    sys.addaudithook(hook)


def kill(point, folder):
    _from_change(point, folder, lambda _: os.kill(os.getpid(), signal.SIGKILL))


def fill_disk(point, folder):
    def refuse(event):
        if event in ("open", "os.mkdir"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    _from_change(point, folder, refuse)


def limit_files(size, _):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def wait_for(condition, process, patience=600):
    """The first true value of `condition()`, while `process` lives."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert process.poll() is None, f"it ended first: {process.communicate()}"
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return value


def checkpoints_in(output):
    """Those of a job that may be running, and removing folders."""
    try:
        return list(output.glob(".mpt/work/*/checkpoint.safetensors"))
    except FileNotFoundError:
        return []

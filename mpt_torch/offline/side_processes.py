"""Post-processing in processes beside this one. `link` spends its time in Python, so threads gain it little.

They are plain children that read from a pipe. Unlike forks they hold none of our locks, unlike `multiprocessing` they
do not import the user's program again, and they end when we do, however that happens.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from queue import SimpleQueue

import torch
from torch import Tensor

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.tracking.settings import Settings

_START = "import sys; sys.path[:] = sys.argv[1:]; from mpt_torch.offline.side_processes import serve; serve()"


class SideProcesses:
    """So many processes, for as many threads to call. Close it when they are done."""

    def __init__(self, count: int) -> None:
        command, environment = [sys.executable, "-c", _START, *sys.path], os.environ | {"OMP_NUM_THREADS": "1"}
        pipe, nothing = subprocess.PIPE, subprocess.DEVNULL
        self._all = [
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nothing, env=environment) for _ in range(count)
        ]
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        for process in self._all:
            self._idle.put(process)

    def postprocess(self, tracks: Tensor, steps: Sequence[str], settings: Settings, evidence: Evidence) -> Tensor:
        """As `postprocess`, for a video without pictures. What fails there is done here, and so shows its error."""
        process = self._idle.get()
        assert process.stdin and process.stdout
        try:
            pickle.dump((tracks.numpy(), steps, settings, replace(evidence, picture_of=None)), process.stdin)
            process.stdin.flush()
            rows, evidence.notes[:] = pickle.load(process.stdout)
            return torch.from_numpy(rows)
        except (OSError, EOFError, pickle.PickleError):
            process.kill()
        finally:
            self._idle.put(process)
        return postprocess(tracks, steps, settings, evidence)

    def close(self) -> None:
        """End the processes."""
        for process in self._all:
            process.kill()
            with suppress(OSError), process:
                pass


def serve() -> None:
    """Answer what comes on the standard input, until that ends or a step fails."""
    while True:
        tracks, steps, settings, evidence = pickle.load(sys.stdin.buffer)
        rows = postprocess(torch.from_numpy(tracks), steps, settings, evidence).numpy()
        pickle.dump((rows, evidence.notes), sys.stdout.buffer)
        sys.stdout.buffer.flush()

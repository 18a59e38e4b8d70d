"""Running training commands under torchrun, and reading what they leave."""

import os
import subprocess
import sys

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def torchrun(*arguments):
    """Run two processes that meet on a free port of 127.0.0.1."""
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "--rdzv-conf=is_host=1"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *meeting, *map(str, arguments)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done


def trained_weights(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)["model"]


def logs(folder):
    return EventAccumulator(str(folder / "logs")).Reload()

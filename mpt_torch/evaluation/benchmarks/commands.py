"""Whole commands, each in a new process."""

import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpt_torch.evaluation.benchmarks.timing import Rows, seconds


def _mpt(*arguments: object) -> str:
    done = subprocess.run([sys.executable, "-m", "mpt_torch", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"mpt {arguments[0]} failed: {done.stderr.strip()}")
    return done.stdout


def _track(device: str, *arguments: object) -> str:
    with tempfile.TemporaryDirectory() as output:
        return _mpt("track", *arguments, "-o", output, "--reid", "none", "--device", device)


def measure_start(sources: Sequence[Path], preset: str, runs: int, device: str) -> Rows:
    """Seconds of `mpt --help`, of a job of one detection, and of the sources, with the step cached."""
    with tempfile.TemporaryDirectory() as folder:
        (tiny := Path(folder, "one.txt")).write_text("1,-1,10,20,40,100,0.9\n")
        commands = {"mpt --help": lambda: _mpt("--help")}
        for name, paths in (("one detection", [tiny]), ("the sources", sources)):
            _track(device, *paths, "--preset", preset, "--compile")
            for flags in (["--no-compile"], []):
                arguments = [device, *paths, "--preset", preset, *flags]
                commands[" ".join([f"mpt track, {name}", *flags])] = lambda given=arguments: _track(*given)  # type: ignore[misc]
        times = [{name: seconds(command) for name, command in commands.items()} for _ in range(runs)]
    return {name: {"seconds": statistics.median(run[name] for run in times)} for name in commands}


def measure_files(files: Sequence[Path], preset: str, repeat: int, runs: int, device: str) -> Rows:
    """Seconds by stage of `mpt track` on `repeat` copies of each detection file, and each over the tracking."""
    with tempfile.TemporaryDirectory() as folder:
        for index, file in enumerate([*files] * repeat):
            Path(folder, f"{index}{file.suffix}").symlink_to(file.resolve())
        splits = [stage_seconds(_track(device, folder, "--preset", preset, "--compile")) for _ in range(runs)]
    stages = ["tracking", "reading", "post-processing", "writing"]
    spent = {stage: statistics.median(split.get(stage, 0) for split in splits) for stage in stages}
    spent["all but tracking"] = sum(spent.values()) - spent["tracking"]
    return {stage: {"seconds": value, "ratio": value / spent["tracking"]} for stage, value in spent.items()}


def stage_seconds(summary: str) -> dict[str, float]:
    """Seconds by stage, from what `mpt track` printed."""
    total = float(re.findall(r"frames in ([\d.]+) s", summary)[-1])
    shares = re.findall(r"([a-z][a-z -]*) ([\d.]+)%", summary.rpartition("time: ")[2])
    return {stage: float(share) * total / 100 for stage, share in shares}

"""Memory and time of a recording as it grows to a simulated day, for docs/results/archives.md.

python tools/recording_figures.py [--people N] [--busy SECONDS] [--shared] [options of mpt track]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from mpt_torch.evaluation.simulator import simulate

RATE, PIECE = 5, 600  # frames a second, and seconds in a piece
A_DAY = 86_400 // PIECE
SITE = """shared_ids: true
sources:
  left: {files: door, ground: {homography: [[0.01, 0, 0], [0, 0.01, 0], [0, 0, 1]]}}
  right: {files: door, ground: {homography: [[0.01, 0, 0.2], [0, 0.01, 0], [0, 0, 1]]}}
"""


def write_piece(folder: Path, index: int, scenes: list[np.ndarray]) -> int:
    """Write a table whose people are there around the joins, and give its number of detections."""
    before, after = scenes[index % len(scenes)].copy(), scenes[(index + 1) % len(scenes)].copy()
    half = before[:, 0].max() // 2
    before[:, 0] -= half
    after[:, 0] += PIECE * RATE - half
    rows = np.concatenate([before[before[:, 0] > 0], after[after[:, 0] <= PIECE * RATE]])
    table = np.column_stack([rows[:, 0], -np.ones(len(rows)), rows[:, 1:3], rows[:, 3:5] - rows[:, 1:3], rows[:, 5]])
    folder.mkdir(exist_ok=True)
    np.savetxt(
        folder / f"{datetime(2026, 6, 1) + timedelta(seconds=index * PIECE):%Y%m%d_%H%M%S}.txt", table, "%g", ","
    )
    return len(rows)


def track(sources: list[str], output: Path, options: list[str]) -> str:
    """Run `mpt track` in a process of its own, and give its peak memory and CPU time as cells of a table."""
    command = ["track", *sources, "-o", str(output), "--set", f"frame_rate={RATE}", *options]
    process = subprocess.Popen([sys.executable, "-m", "mpt_torch", *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("mpt track failed")
    return f"{usage.ru_maxrss / 1024:,.0f} | {usage.ru_utime + usage.ru_stime:.1f}"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=40)
    parser.add_argument("--busy", type=int, default=30, help="seconds of each piece in which they are there")
    parser.add_argument("--shared", action="store_true", help="two cameras see the pieces, and share their ids")
    given, options = parser.parse_known_args()
    scenes = [
        simulate(seed, given.people, given.busy * RATE, size=(1080, 1920), camera_motion=0).detections
        for seed in range(6)
    ]
    print("| recording | detections | peak memory, MB | CPU seconds |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows, written = Path(scratch) / "door", 0, 0
        sources = [str(folder), "--recording"]
        if given.shared:
            sources = ["--site", str(site := Path(scratch) / "site.yaml")]
            site.write_text(SITE)
        for name, pieces, output in (
            ("1 piece", 1, "one"),
            ("6 hours", A_DAY // 4, "quarter"),
            ("24 hours", A_DAY, "day"),
            ("1 piece added to those", A_DAY + 1, "day"),
        ):
            rows += sum(write_piece(folder, index, scenes) for index in range(written, pieces))
            written = pieces
            print(f"| {name} | {rows:,} | {track(sources, Path(scratch) / output, options)} |", flush=True)


if __name__ == "__main__":
    main()

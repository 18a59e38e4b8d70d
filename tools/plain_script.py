"""Time `mpt track` on many detection files beside a plain script around pyxtrackers, each as a whole process.

python tools/plain_script.py $MPT_SHARED/data/MOT17-val
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COPIES, RUNS = 36, 3
SCRIPT = """
import sys
from pathlib import Path
import numpy as np
from pyxtrackers import BYTETracker

for path in Path(sys.argv[1]).glob("*.txt"):
    rows = np.loadtxt(path, delimiter=",", usecols=(0, 2, 3, 4, 5, 6))
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows[:, 3:5] += rows[:, 1:3]
    tracker, found = BYTETracker(track_thresh=0.6, match_thresh=0.9), []
    frames = np.split(rows[:, 1:], np.searchsorted(rows[:, 0], np.arange(2, rows[-1, 0] + 1)))
    for frame, detections in enumerate(frames, 1):
        tracks = tracker.update(np.ascontiguousarray(detections)).reshape(-1, 5)
        sizes = tracks[:, 2:4] - tracks[:, :2]
        found.append(np.column_stack([np.full(len(tracks), frame), tracks[:, 4], tracks[:, :2], sizes]))
    np.savetxt(Path(sys.argv[2], path.name), np.concatenate(found), "%d,%d,%.2f,%.2f,%.2f,%.2f,1,-1,-1,-1")
"""


def seconds(*arguments: str) -> float:
    """Time Python with these arguments, followed by an empty folder for the results."""
    with tempfile.TemporaryDirectory() as output:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments, output], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def main(root: str) -> None:
    """Print the median seconds of each command, and how many times as fast as the script it is."""
    with tempfile.TemporaryDirectory() as folder:
        for index, path in enumerate(sorted(Path(root).glob("*/det/det.txt")) * COPIES):
            shutil.copyfile(path, Path(folder, f"{index}.txt"))
        ours = ["-m", "mpt_torch", "track", folder, "--compile"]
        commands = {
            "the plain script": ["-c", SCRIPT, folder],
            "mpt track": [*ours, "-o"],
            "mpt track --post none": [*ours, "--post", "none", "-o"],
        }
        seconds(*commands["mpt track"])  # compiles the step, unless it is cached
        runs = [{name: seconds(*arguments) for name, arguments in commands.items()} for _ in range(RUNS)]
    medians = {name: statistics.median(run[name] for run in runs) for name in commands}
    for name, spent in medians.items():
        print(f"{name}: {spent:.1f} s, ratio {medians['the plain script'] / spent:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The figures of docs/results/archives.md. Options that are not listed here go to `mpt track`.

python tools/archive_figures.py scale SOURCE [--videos N] [--frames N] ...
python tools/archive_figures.py stages SOURCE ...
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import chain, cycle, islice
from pathlib import Path
from typing import NamedTuple

from mpt_torch.evaluation.benchmarks.commands import stage_seconds


class Run(NamedTuple):
    """One `mpt track`, in a process of its own."""

    frames: int
    stages: dict[str, float]  # seconds, without loading the networks
    megabytes: float


def track(source: Path, options: list[str]) -> Run:
    """Run it, and read its summary."""
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "mpt_torch", "track", str(source), "-o", output, *options]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        printed = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status or not (total := re.search(r"([\d,]+) frames in ([\d.]+) s", printed)):
        sys.exit("mpt track failed")
    stages = {stage: seconds for stage, seconds in stage_seconds(printed).items() if stage != "loading"}
    return Run(int(total[1].replace(",", "")), stages, usage.ru_maxrss / 1024)


def write_loop(source: Path, path: Path, frames: int) -> None:
    """So many frames of a video or a detection file, played forward and backward so that nobody jumps."""
    if source.suffix != ".txt":
        from mpt_torch.io.video.decoding import read_frames
        from mpt_torch.io.video.encoding import write_video

        images = [image for _, image in islice(read_frames(source), 25)]
        write_video(path, islice(cycle(images + images[::-1]), frames), 30)
        return
    by_frame: dict[int, list[str]] = {}
    for number, rest in (line.split(",", 1) for line in source.read_text().splitlines()):
        by_frame.setdefault(int(number), []).append(rest)
    order = islice(cycle(chain(sorted(by_frame), sorted(by_frame, reverse=True))), frames)
    with path.open("w") as file:
        file.writelines(f"{frame},{rest}\n" for frame, number in enumerate(order, 1) for rest in by_frame[number])


def scale(source: Path, videos: int, frames: int, options: list[str]) -> None:
    """Peak memory and time with ten times the videos, and with ten times the length."""
    from concurrent.futures import ProcessPoolExecutor

    print("| videos | frames each | peak memory, MB | ratio | seconds | ratio |\n|---|---|---|---|---|---|")
    first = None
    for count, length in ((videos, frames), (10 * videos, frames), (videos, 10 * frames)):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{index}{'.txt' if source.suffix == '.txt' else '.mp4'}") for index in range(count)]
            with ProcessPoolExecutor(1) as pool:  # a child's peak starts from this process's size
                pool.submit(write_loop, source, paths[0], length).result()
            for path in paths[1:]:
                path.hardlink_to(paths[0])
            run = track(Path(folder), ["--post", "none", *options])
        first = first or run
        seconds, base = sum(run.stages.values()), sum(first.stages.values())
        memory = f"{run.megabytes:.0f} | {run.megabytes / first.megabytes:.2f}"
        print(f"| {count} | {length} | {memory} | {seconds:.1f} | {seconds / base:.1f} |", flush=True)


def stages(source: Path, options: list[str]) -> None:
    """Seconds by stage for a video."""
    run = track(source, options)
    from mpt_torch.io.video.decoding import read_frames

    # The summary has only the wait for the decoder's thread, so its whole work is added.
    spent, start = dict(run.stages), time.process_time()
    all(image.size for _, image in read_frames(source))
    spent["decoding"] = spent.get("decoding", 0) + time.process_time() - start
    total = sum(spent.values())
    print(f"{run.frames} frames, {run.megabytes:.0f} MB\n| stage | seconds | share |\n|---|---|---|")
    for stage, seconds in spent.items():
        print(f"| {stage} | {seconds:.2f} | {seconds / total:.1%} |")
    print(f"networks: {(spent['detector'] + spent.get('re-identification', 0)) / total:.1%}")


def main() -> None:
    """Print a table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("figure", choices=["scale", "stages"])
    parser.add_argument("source", type=Path)
    parser.add_argument("--videos", type=int, default=4)
    parser.add_argument("--frames", type=int, default=25)
    chosen, options = parser.parse_known_args()
    if chosen.figure == "scale":
        scale(chosen.source, chosen.videos, chosen.frames, options)
    else:
        stages(chosen.source, options)


if __name__ == "__main__":
    main()

"""Time and peak memory over numbers of streams and sizes of crowds, on simulated scenes."""

import multiprocessing
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpt_torch.batch.clips import Clip
from mpt_torch.evaluation.benchmarks import peers
from mpt_torch.evaluation.benchmarks.throughput import Bench
from mpt_torch.evaluation.benchmarks.timing import Rows, rates
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.system.replacing import replacing

STREAMS = (1, 16, 256, 2048)
FRAMES = {30: 200, 300: 20, 1000: 5}  # by the number of people, so that the largest cell ends within minutes
_SCENES = 4  # different ones in a batch


class Cell(NamedTuple):
    """One size, measured in a process of its own."""

    ours: float  # frames a second
    peer: float
    megabytes: float


def _measure(bench: Bench, people: int, streams: int) -> Cell:
    import psutil
    import torch

    torch.set_num_threads(1)
    scenes = [simulate(seed, people, FRAMES[people], size=(1080, 1920)) for seed in range(min(streams, _SCENES))]
    bench = replace(bench, clips=[Clip(scene.detections) for scene in scenes], repeat=streams // len(scenes))
    works = {"peer": peers.peer_work(peers.pyxtrackers(), bench.clips), "ours": bench.ours(bench.clips, True)}
    found = rates(works, bench.runs if streams * people < 50_000 else 1)
    if bench.device.startswith("cuda"):
        return Cell(found["ours"], found["peer"], torch.cuda.max_memory_allocated(bench.device) / 1e6)
    status = Path("/proc/self/status")  # only Linux tells a process's own peak
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 if status.exists() else None
    return Cell(found["ours"], found["peer"], (peak or psutil.Process().memory_info().rss) / 1e6)


def measure_scale(bench: Bench, plot: Path | None) -> Rows:
    """A row for each size. With `plot`, the same as a picture in that file."""
    sizes = [(people, streams) for people in FRAMES for streams in STREAMS]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        cells = {size: pool.submit(_measure, replace(bench, clips=[]), *size).result() for size in sizes}
    if plot is not None:
        _draw(cells, plot)
    return {
        f"{people} people, {streams} streams": {
            "frames": FRAMES[people] * streams,
            "seconds": FRAMES[people] * streams / cell.ours,
            "frames/s": round(cell.ours),
            "pyxtrackers": round(cell.peer),
            "ratio": cell.ours / cell.peer,
            "peak MB": round(cell.megabytes),
        }
        for (people, streams), cell in cells.items()
    }


def _draw(cells: Mapping[tuple[int, int], Cell], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    speed, memory = figure.subplots(1, 2)
    for people in FRAMES:
        ours, peer, megabytes = zip(*(cells[people, streams] for streams in STREAMS), strict=True)
        (line,) = speed.loglog(STREAMS, ours, marker="o")
        speed.loglog(STREAMS, peer, linestyle="--", color=line.get_color())
        memory.semilogx(STREAMS, megabytes, marker="o", label=f"{people} people")
    speed.set_title("frames a second (dashed: pyxtrackers' ByteTrack)", fontsize=10)
    memory.set_title("peak memory, MB", fontsize=10)
    memory.set_ylim(bottom=0)
    memory.legend()
    for axes in (speed, memory):
        axes.set_xticks(STREAMS, [str(streams) for streams in STREAMS])
        axes.set_xlabel("streams")
        axes.grid(alpha=0.3)
    with replacing(path, "bench") as partial:
        figure.savefig(partial, dpi=110)

"""`mpt bench`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.report import print_table


def command(
    sources: Annotated[list[Path] | None, Argument(help="Stored detections.", show_default="simulated")] = None,
    preset: Annotated[str, Option(help="The tracker, by name.")] = "imprasso",
    repeat: Annotated[int, Option(min=1, help="Track each video this many times in the batch.")] = 9,
    runs: Annotated[int, Option(min=1, help="Timed runs of each tracker.")] = 3,
) -> None:
    """Time this tracker beside pyxtrackers' ByteTrack: same detections, motion only, one thread."""
    import torch

    from mpt_torch.evaluation.benchmark import PEER, run_benchmark
    from mpt_torch.evaluation.simulator import simulate
    from mpt_torch.io.mot import read_detections
    from mpt_torch.io.sources import find_sources

    if sources:
        videos = [read_detections(source.detections) for source in find_sources(sources) if source.detections]
        if not videos:
            raise ValueError("the benchmark needs stored detections, and these sources have none")
    else:
        videos = [simulate(seed, 8 + 6 * seed, 300).detections for seed in range(7)]
    torch.set_num_threads(1)
    rates, compile_time = run_benchmark(videos * repeat, preset, runs)
    kind = "videos" if sources else "simulated videos"
    print(f"{len(videos) * repeat} {kind}; compiling or loading took {compile_time:.1f} s")
    print_table(
        "tracker", {name: {"frames/s": round(rate), "ratio": rate / rates[PEER]} for name, rate in rates.items()}
    )

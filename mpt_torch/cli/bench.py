"""`mpt bench`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from mpt_torch.cli.options import chosen_device
from mpt_torch.cli.report import print_table

Case = Literal["batch", "threads", "appearance", "stream", "assign", "scale", "start", "files", "video"]


def command(
    sources: Annotated[
        list[Path] | None, Argument(help="Stored detections; for --case video, videos.", show_default="simulated")
    ] = None,
    case: Annotated[Case, Option(help="What to time; docs/results/speed.md describes each.")] = "batch",
    preset: Annotated[str, Option(help="The tracker, by name.")] = "imprasso",
    repeat: Annotated[
        int | None, Option(min=1, help="Track each video this many times over.", show_default="9; 1 for video")
    ] = None,
    runs: Annotated[
        int | None, Option(min=1, help="Timed runs of each; the median counts.", show_default="3; 1 for video")
    ] = None,
    eager: Annotated[bool, Option(help="Time the eager step too; for video, the baselines.")] = True,
    threads: Annotated[int, Option(min=2, help="For --case threads.")] = 2,
    plot: Annotated[Path | None, Option(help="For --case scale: draw it in this PNG file.")] = None,
    device: Annotated[str, Option(help="Where ours runs: cpu, cuda, cuda:1, ...")] = "cpu",
    detector_weights: Annotated[Path | None, Option(help="For --case video.")] = None,
    reid_weights: Annotated[Path | None, Option(help="For --case video.")] = None,
    release: Annotated[
        Path | None, Option(help="For --case video: a checkout of another release, to time too.")
    ] = None,
    alone: Annotated[
        list[Path] | None, Option(help="For --case video: videos that each get a table of their own. Repeatable.")
    ] = None,
) -> None:
    """Time this tracker beside its peers: on the same detections, in turn, on one thread."""
    device = chosen_device(device)
    if case == "video":
        from mpt_torch.evaluation.benchmarks.video import measure_video

        weights = {"--detector-weights": detector_weights, "--reid-weights": reid_weights}
        tables = measure_video(sources or [], weights, runs or 1, repeat or 1, release, device, alone or (), eager)
        for title, table in tables:
            print_table(title, table)
        return

    import numpy as np
    import torch

    from mpt_torch.batch.clips import Clip
    from mpt_torch.evaluation.benchmarks import commands, scale, throughput
    from mpt_torch.evaluation.simulator import simulate
    from mpt_torch.io.sources.discovery import find_sources
    from mpt_torch.io.tables.mot import read_detections, read_embeddings

    stored = {source.detections: source.embeddings for source in find_sources(sources or []) if source.detections}
    if not stored and (sources or case in ("start", "files")):
        raise ValueError("this benchmark needs sources with stored detections")
    clips = [
        Clip(read_detections(rows), np.array(read_embeddings(own)) if own else None) for rows, own in stored.items()
    ]
    if not clips:
        scenes = [simulate(seed, 8 + 6 * seed, 300) for seed in range(7)]
        clips = [Clip(scene.detections, scene.embeddings) for scene in scenes]
    torch.set_num_threads(1)
    repeat, runs = repeat or 9, runs or 3
    bench = throughput.Bench(clips, preset, repeat, runs, device, eager)
    cases = {
        "threads": lambda: bench.threads(threads),
        "scale": lambda: scale.measure_scale(bench, plot),
        "start": lambda: commands.measure_start(sources or [], preset, runs, device),
        "files": lambda: commands.measure_files(list(stored), preset, repeat, runs, device),
    }
    rows = cases[case]() if case in cases else getattr(bench, case)()
    print_table(f"{preset} on {bench.device}{'' if stored and case != 'scale' else ', simulated scenes'}", rows)
    if bench.compile_time:
        print(f"Compiling or loading, and a first run, took {bench.compile_time:.1f} s more.")

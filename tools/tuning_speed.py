"""How long a search takes, beside separate runs that are scored by TrackEval.

python tools/tuning_speed.py $MPT_SHARED/data/MOT17-val

Both sides run in this process, with the same step, so neither pays for starting Python or for compiling.
"""

import statistics
import time
from pathlib import Path

import torch
import typer

from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.ranges import choose_ranges, used_settings
from mpt_torch.evaluation.scoring import COMBINED, score_tracks
from mpt_torch.evaluation.trials import Trials, load_labelled
from mpt_torch.evaluation.truth import find_truths
from mpt_torch.evaluation.tuning import search
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.tracking.presets import Config, load_preset


def main(
    root: Path, preset: str = "imprasso", post: str = "none", settings: int = 256, runs: int = 3, compile: bool = True
) -> None:
    """Print both times and their ratio, on one thread."""
    torch.set_num_threads(1)
    base = load_preset(preset).changed({"post": post})
    trials = Trials(load_labelled([root], Config(base), embeddings=False), base, compile=compile)
    trials.count([{}])  # compiles

    start = time.perf_counter()
    ranges = choose_ranges(base, used_settings(trials.plans({}), 1))
    *_, outcome = search(trials, ranges, settings)
    together = time.perf_counter() - start

    truths, seconds = {name: read_tracks(path) for name, path in find_truths(root).items()}, []
    for changes, counts in zip(outcome.candidates[:runs], outcome.counts, strict=False):
        start = time.perf_counter()
        plans = trials.plans(changes)
        results = zip(plans, run_plans(plans, compile=compile), strict=True)
        tracks = {plan.clip.name: finish(plan, tracked, parse_post(post), 1).numpy() for plan, tracked in results}
        score = score_tracks(truths, tracks)[COMBINED]["HOTA"]
        seconds.append(time.perf_counter() - start)
        print(f"HOTA {score:.4f} by TrackEval, {hota(counts.sum(0)):.4f} in the search")
    apart = statistics.median(seconds) * settings
    print(f"{settings} settings: {together:.1f} s as a search, {apart:.0f} s apart; ratio {together / apart:.3f}")


if __name__ == "__main__":
    typer.run(main)

"""The figures of docs/results/post-processing.md. Each SET is a folder of sequence folders with ground truth.

python tools/link_figures.py steps SET...       HOTA after each step, and after `link` without each of its parts
python tools/link_figures.py search SET...      search the constants of `link`, and cross-validate the search
python tools/link_figures.py time SET...
"""

import argparse
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from mpt_torch.batch.runner import run_plans
from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.trials import Trials, load_labelled
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import parse_post, postprocess
from mpt_torch.tracking.presets import load_config
from mpt_torch.tracking.settings import Settings

PACKAGE = "mpt_torch.offline.link."
WITHOUT: dict[str, dict[str, Any]] = {
    "relinking": {"relink": lambda paths, embeddings: paths.rows},
    "cuts inside tracks": {"relinking.doubtful_joints": lambda paths: paths.breaks},
    "the camera": {"camera._STILL": np.inf},
    "dropping clutter": {"clutter._BRIEF": 0, "clutter._FLASH": 0, "clutter._ROOTED": 0},
    "extending": {"completion._SPARE": np.inf},
    "filling": {"fill": lambda rows, paths: rows},
    "smoothing": {"smoothing._STIFFNESS": 0},
}
# How far the search strays from each constant: the deviation of its logarithm.
SEARCHED = {
    "candidates._PRIOR": 0.2,
    "candidates._KEPT_ADAPTIVE": 0.5,
    "candidates._DELAY": 0.4,
    "candidates._NOISE": 0.4,
    "candidates._BEND": 0.3,
    "candidates._GROWTH": 0.5,
    "paths._MEMORY": 0.3,
    "paths._CARRY": 0.2,
    "completion._STRAY": 0.5,
    "smoothing._STIFFNESS": 1.0,
}
FOLDS = 3


@dataclass
class Video:
    group: str
    truth: Truth
    tracks: Tensor
    settings: Settings
    evidence: Evidence

    def after(self, post: str) -> np.ndarray:
        return postprocess(self.tracks, parse_post(post), self.settings, self.evidence).numpy()


def track(folder: Path, preset: str, stride: int, embeddings: bool) -> Iterator[Video]:
    config = load_config(Path(__file__).parents[1] / f"configs/{preset}.yaml")
    sequences = load_labelled([folder], config, stride, embeddings=embeddings)
    plans = Trials(sequences, config.settings, stride).plans({})
    for sequence, plan, tracked in zip(sequences, plans, run_plans(plans, compile=False), strict=True):
        evidence = Evidence(plan.clip.rows, plan.clip.embeddings, plan.clip.warps, stride=stride)
        yield Video(folder.name, sequence.truth, tracked.rows, plan.settings, evidence)


@contextmanager
def changed(changes: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(PACKAGE + name, value))
        yield


def count(videos: list[Video], post: str = "link", changes: Mapping[str, Any] | None = None) -> np.ndarray:
    """`[videos, 3, 19]`, for `hota`."""
    with changed(changes or {}):
        return np.array([video.truth.count(video.after(post)) for video in videos])


def by_set(videos: list[Video], counts: np.ndarray) -> dict[str, float]:
    groups = np.array([video.group for video in videos])
    return {group: float(hota(counts[groups == group].sum(0))) for group in dict.fromkeys(groups.tolist())}


def steps(videos: list[Video]) -> None:
    counts = {post: count(videos, post) for post in ("none", "gsi", "aflink,gsi", "link")}
    counts |= {f"  without {part}": count(videos, "link", changes) for part, changes in WITHOUT.items()}
    print_table("HOTA", {name: by_set(videos, own) for name, own in counts.items()})


def search(videos: list[Video], draws: int) -> None:
    """Draw constants at random, and take the mean of the quarter that does best on the training videos."""
    shipped = {name: resolve_name(PACKAGE + name) for name in SEARCHED}
    random = np.random.default_rng(0)
    noise = {name: random.normal(0, SEARCHED[name], (draws // 2, *np.shape(value))) for name, value in shipped.items()}
    noise = {name: np.concatenate([half, -half]) for name, half in noise.items()}

    def constants(chosen: np.ndarray) -> dict[str, Any]:
        return {name: value * np.exp(noise[name][chosen].mean(0)) for name, value in shipped.items()}

    counts = np.array([count(videos, "link", constants(np.array([draw]))) for draw in range(draws // 2 * 2)])

    def fit(training: np.ndarray) -> dict[str, Any]:
        # A set weighs the root of its number of videos, so that neither a large set nor a lone video decides.
        parts = [training & (groups == group) for group in np.unique(groups[training])]
        merit = sum(hota(counts[:, part].sum(1)) * part.sum() ** 0.5 for part in parts)
        return constants(np.argsort(merit)[-draws // 4 :])

    def held_out(folds: np.ndarray) -> np.ndarray:
        scored = np.zeros_like(counts[0])
        for fold in np.unique(folds):
            unseen = folds == fold
            scored[unseen] = count([videos[index] for index in np.flatnonzero(unseen)], "link", fit(~unseen))
        return scored

    groups = np.array([video.group for video in videos])
    drawn = [by_set(videos, own) for own in counts]
    table = {"as shipped": by_set(videos, count(videos))}
    table["sequences held out"] = by_set(videos, held_out(np.arange(len(videos)) % FOLDS))
    if len(set(groups)) > 1:
        table["the set held out"] = by_set(videos, held_out(groups))
    table["median draw"] = {group: float(np.median([own[group] for own in drawn])) for group in drawn[0]}
    table["worst draw"] = {group: min(own[group] for own in drawn) for group in drawn[0]}
    print_table("HOTA", table)
    for name, value in fit(np.ones(len(videos), bool)).items():
        print(name, np.round(value, 3).ravel().tolist())


def timing(videos: list[Video]) -> None:
    def milliseconds(post: str) -> float:
        start = time.process_time()
        for video in videos:
            video.after(post)
        return 1000 * (time.process_time() - start)

    table = {
        post: {"ms": float(np.median([milliseconds(post) for _ in range(9)]))} for post in ("linear", "gsi", "link")
    }
    print_table(f"{sum(len(video.tracks) for video in videos)} rows", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["steps", "search", "time"])
    parser.add_argument("sets", type=Path, nargs="+")
    parser.add_argument("--preset", default="default")
    parser.add_argument("--stride", type=int, default=1)
    parser.add_argument("--embeddings", action="store_true", help="use stored embeddings")
    parser.add_argument("--draws", type=int, default=40)
    given = parser.parse_args()
    torch.set_num_threads(1)
    tracked = [video for folder in given.sets for video in track(folder, given.preset, given.stride, given.embeddings)]
    if given.what == "search":
        search(tracked, given.draws)
    else:
        (steps if given.what == "steps" else timing)(tracked)

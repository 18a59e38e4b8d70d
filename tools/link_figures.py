"""The figures of docs/results/post-processing.md. DATA holds the public sets, and `truth/`.

python tools/link_figures.py folds DATA     HOTA of each set, by a network that saw none of its footage
python tools/link_figures.py steps DATA     HOTA after each step, and after `link` without each of its parts
python tools/link_figures.py time DATA      the time of each step on MOT17-val
"""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import load_labelled
from mpt_torch.offline.link.cuts import TRACKER_ID, pieces_of
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.network import Linker, load_linker
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.pipeline import parse_post, postprocess
from mpt_torch.offline.rows import ID, by_frame
from mpt_torch.tracking.presets import Config, load_preset
from mpt_torch.training.link.cases import Cases
from mpt_torch.training.link.recipe import invented_cases, score, sequences_in, training_cases
from mpt_torch.training.link.task import CaseDataset, LinkTask
from mpt_torch.training.link.videos import Video, tracked
from mpt_torch.training.loop import train
from mpt_torch.training.run import Run

Table = dict[str, dict[str, float]]
NEVER_SCORED = ["truth/AnimalTrack", "truth/UAVDT"]
# Sets that share footage or a camera share a fold.
FOLDS = [
    ["MOT17-val", "MOT17-YOLOv10", "MOT17-SDP", "MOT17-trainhalf"],
    ["DanceTrack-val", "CityFlow"],
    ["KITTI-ped-PermaTrack", "KITTI-car-YOLOX", "MOT20", "truth/MOT20"],
    ["MOT15", "truth/PETS09", "BDD-ped"],
    ["SportsMOT-train-sim"],
]
SCORED = [name for fold in FOLDS for name in fold if not name.startswith("truth/") and name != "MOT17-trainhalf"]
FIRST_STEPS, STEPS, BATCH, LEARNING_RATE, SIMULATIONS = 1500, 6000, 8, 4e-3, 8
WITHOUT: dict[str, dict[str, Any]] = {
    "cutting and joining": {"relink": lambda paths, habits, judge: paths.of(uncut(paths, habits))},
    "untangling": {"untangling._SURE": np.inf},
    "the camera": {"paths._STILL": np.inf},
    "extending": {"extension._SPARE": np.inf},
    "dropping": {"completion._real": lambda paths, *_: np.ones(len(paths.rows), bool)},
    "filling": {"completion.bridged": lambda paths: paths.rows.copy()},
    "smoothing": {"network.smoothing_shifts": lambda moves, *_: 0 * moves},
}
DEFAULT = Config(load_preset("default"))


def plain(folder: Path) -> list[Video]:
    """A set as the default tracks it without embeddings."""
    return tracked(load_labelled([folder], DEFAULT, embeddings=False), DEFAULT.settings)


def after(video: Video, post: str) -> np.ndarray:
    """The video's rows after these steps."""
    return postprocess(torch.from_numpy(by_frame(video.rows)), parse_post(post), video.settings, video.evidence).numpy()


def hota_after(videos: list[Video], post: str) -> float:
    """The HOTA of a set after these steps."""
    return float(hota(np.sum([video.truth.count(after(video, post)) for video in videos], 0)))


def uncut(paths: Paths, habits: Habits) -> np.ndarray:
    """The tracker's rows with the columns that `link` adds."""
    rows = pieces_of(paths, habits)
    rows[:, ID] = rows[:, TRACKER_ID]
    return rows


def trained(start: Linker | None, groups: list[dict[str, Cases]], steps: int) -> Linker:
    """What `mpt train link` would make."""
    with TemporaryDirectory() as folder:
        run = Run(Path(folder), steps, BATCH, LEARNING_RATE, save_every=steps)
        train(lambda: LinkTask(start or Linker()), CaseDataset(groups), run)
        return load_linker(Path(folder, "link.safetensors"))


def folds(data: Path) -> Table:
    """Train as for the shipped weights, once without each fold."""

    def cases(names: list[str], copies: int, network: Linker | None) -> dict[str, list[dict[str, Cases]]]:
        recipe = DEFAULT.settings, copies, 0, network
        found = {name: training_cases(sequences_in(data / name, DEFAULT), *recipe) for name in names}
        return found | {"invented": [invented_cases(*recipe)]}

    first = trained(None, [group for own in cases(NEVER_SCORED, 2, None).values() for group in own], FIRST_STEPS)
    groups, table = cases(NEVER_SCORED + [name for fold in FOLDS for name in fold], SIMULATIONS, first), Table()
    networks = [
        trained(first, [group for name, own in groups.items() if name not in fold for group in own], STEPS)
        for fold in FOLDS
    ]
    for fold, network in zip(FOLDS, networks, strict=True):
        for name in (name for name in fold if name in SCORED):
            own = plain(data / name)
            table[name] = {"online": hota_after(own, "none"), "held out": score(own, network)}
    mean = {column: float(np.mean([row[column] for row in table.values()])) for column in ("online", "held out")}
    own = tracked(load_labelled([data / "MOT17-val"], DEFAULT, 5, embeddings=False), DEFAULT.settings, 5)
    return table | {"mean": mean, "stride 5": {"online": hota_after(own, "none"), "held out": score(own, networks[0])}}


def steps(data: Path) -> Table:
    """A row for each step, and for each part that is left out."""
    sets = {name: plain(data / name) for name in ("MOT17-val", "DanceTrack-val", "MOT20", "MOT15")}
    table = {post: {name: hota_after(own, post) for name, own in sets.items()} for post in ("none", "gsi", "link")}
    for part, changes in WITHOUT.items():
        with ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(patch(f"mpt_torch.offline.link.{name}", value))
            table[f"  without {part}"] = {name: hota_after(own, "link") for name, own in sets.items()}
    return table


def timing(data: Path) -> Table:
    """The median CPU time of each step."""
    videos = plain(data / "MOT17-val")

    def milliseconds(post: str) -> float:
        start = time.process_time()
        for video in videos:
            after(video, post)
        return 1000 * (time.process_time() - start)

    return {
        post: {"ms": float(np.median([milliseconds(post) for _ in range(9)]))} for post in ("linear", "gsi", "link")
    }


if __name__ == "__main__":
    tables = {"folds": folds, "steps": steps, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    given = parser.parse_args()
    torch.set_num_threads(1)
    print_table(given.table, tables[given.table](given.data))

"""The tables of docs/accuracy.md. DATA holds MOT17-val, DanceTrack-val and MOT20.

python tools/accuracy.py ours DATA      presets with and without camera motion and post-processing
python tools/accuracy.py peers DATA     other trackers on the same detections, as far as they are installed
python tools/accuracy.py folds DATA     cross-validate the numbers of `default`
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.benchmarks import peers
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import Labelled, Trials, load_labelled
from mpt_torch.tracking.presets import Config, load_preset

Table = dict[str, dict[str, float | str]]
COLUMNS = {
    "MOT17-val": ("MOT17-val", 1),
    "DanceTrack-val": ("DanceTrack-val", 1),
    "MOT20": ("MOT20", 1),
    "stride 5": ("MOT17-val", 5),
    "stride 9": ("MOT17-val", 9),
}
PEERS: dict[str, Callable[[], peers.Peer]] = {
    "pyxtrackers ByteTrack": peers.pyxtrackers,
    "pyxtrackers OC-SORT": partial(peers.pyxtrackers, "OCSort"),
    "trackers BoT-SORT": partial(peers.roboflow, "BoTSORTTracker", enable_cmc=False),
    "boxmot OccluBoost": partial(peers.boxmot, "occluboost", use_embeddings=False),
}
# How far a draw strays from each number: the deviation of its logarithm.
SPREAD = dict.fromkeys(("position_noise", "velocity_noise", "measurement_noise", "size_noise", "vertical_noise"), 0.4)
SPREAD |= dict.fromkeys(("buffer_scale", "foot_weight", "height_weight", "score_weight", "max_age"), 0.35)
SPREAD |= {"max_distance": 0.08, "max_low_distance": 0.2, "max_overlap": 0.15, "high_score": 0.07, "birth_score": 0.06}
DRAWS, FOLDS = 80, 3


def trials(data: Path, preset: str, post: str | None = "none", warps: bool = True) -> dict[str, Trials]:
    """Each column's sequences, without embeddings. `post` None is the preset's."""
    settings = load_preset(preset).changed({"post": post} if post else {})
    load = partial(load_labelled, config=Config(settings), embeddings=False, warps=warps)
    return {
        column: Trials(load([data / folder], stride=stride), settings, stride)
        for column, (folder, stride) in COLUMNS.items()
    }


def ours(data: Path) -> Table:
    """Three rows for each of two presets."""
    given = {"": ("none", False), ", camera": ("none", True), ", camera, post": (None, True)}
    return {
        preset + label: {
            column: float(hota(own.count([{}])[0].sum(0))) for column, own in trials(data, preset, *options).items()
        }
        for preset in ("default", "imprasso")
        for label, options in given.items()
    }


def peer_counts(peer: peers.Peer, sequence: Labelled, stride: int) -> np.ndarray:
    """`[3, 19]` for `hota`."""
    tracker, numbers, rows = peer.create(), range(1, int(sequence.clip.rows[:, 0].max()) + 1, stride), []
    for number, detections in zip(numbers, peers.frames_of(sequence.clip, peer, numbers), strict=True):
        found = peer.read(tracker.update(detections)).reshape(-1, 5)
        rows.append(np.column_stack([np.full(len(found), number), found[:, 4], found[:, :4]]))
    return sequence.truth.count(np.concatenate(rows))


def others(data: Path) -> Table:
    """A row for each peer."""
    table: Table = {}
    columns = trials(data, "default")
    for name, make in PEERS.items():
        try:
            peer = make()
        except ImportError as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
            continue
        table[name] = {
            column: float(hota(np.sum([peer_counts(peer, sequence, own.stride) for sequence in own.sequences], 0)))
            for column, own in columns.items()
        }
    return table


def folds(data: Path) -> Table:
    """Average the best quarter of random draws on some sequences, and score that on the others."""
    columns, settings = trials(data, "default"), load_preset("default")
    logs = np.random.default_rng(0).normal(size=(DRAWS, len(SPREAD))) * list(SPREAD.values())

    def changes(log: np.ndarray) -> dict[str, float]:
        return {name: getattr(settings, name) * float(factor) for name, factor in zip(SPREAD, np.exp(log), strict=True)}

    for own in columns.values():
        own.compile = True
    counts = {column: own.count([changes(log) for log in logs]) for column, own in columns.items()}

    def held_out(masks: Sequence[dict[str, np.ndarray]]) -> dict[str, float | str]:
        totals = {column: np.zeros((3, 19)) for column in columns}
        for hidden in masks:
            seen = [hota(counts[column][:, ~mask].sum(1)) for column, mask in hidden.items() if not mask.all()]
            chosen = changes(logs[np.argsort(-np.mean(seen, 0))[: DRAWS // 4]].mean(0))
            for column, mask in hidden.items():
                totals[column] += columns[column].count([chosen])[0, mask].sum(0)
        return {column: float(hota(total)) for column, total in totals.items()}

    order = {column: np.arange(len(own.sequences)) for column, own in columns.items()}
    by_sequence = [{column: index % FOLDS == fold for column, index in order.items()} for fold in range(FOLDS)]
    by_set = [
        {column: np.full(len(index), COLUMNS[column][0] == folder) for column, index in order.items()}
        for folder in sorted({folder for folder, _ in COLUMNS.values()})
    ]
    draws = {column: hota(own.sum(1)) for column, own in counts.items()}
    return {
        "sequences held out": held_out(by_sequence),
        "data set held out": held_out(by_set),
        "the median draw": {column: float(np.median(scores)) for column, scores in draws.items()},
        "the worst draw": {column: float(scores.min()) for column, scores in draws.items()},
    }


def main() -> None:
    """Print a table."""
    tables = {"ours": ours, "peers": others, "folds": folds}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    chosen = parser.parse_args()
    print_table("HOTA", tables[chosen.table](chosen.data))


if __name__ == "__main__":
    main()

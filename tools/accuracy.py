"""The tables of docs/results/accuracy.md. DATA holds the sets that it lists.

python tools/accuracy.py sets DATA      `default` and `upright` on every set, online and with `link`
python tools/accuracy.py ours DATA      presets with and without camera motion and post-processing
python tools/accuracy.py peers DATA     other trackers on the same detections, as far as they are installed
python tools/accuracy.py folds DATA     choose the numbers of `default` with each set left out
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.benchmarks import peers
from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.trials import Labelled, Trials, load_labelled
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.tracking.presets import Config, load_preset
from mpt_torch.tracking.settings import Settings

Table = dict[str, dict[str, float | str]]
COLUMNS = {
    "MOT17-val": ("MOT17-val", 1),
    "DanceTrack-val": ("DanceTrack-val", 1),
    "MOT20": ("MOT20", 1),
    "stride 5": ("MOT17-val", 5),
    "stride 9": ("MOT17-val", 9),
}
OTHER_SETS = "MOT17-YOLOv10 MOT17-SDP KITTI-ped-PermaTrack KITTI-car-YOLOX BDD-ped SportsMOT-train-sim MOT15".split()  # noqa: SIM905
# A name, its folder, and how its copy is changed. Changed copies have no camera motion.
SETS = {name: (name, "") for name in ["MOT17-val", "DanceTrack-val", "MOT20", *OTHER_SETS, "CityFlow"]}
SETS |= {
    f"{name} {how}": (name, how)
    for name, how in [("MOT17-val", "turned"), ("DanceTrack-val", "turned"), ("MOT17-val", "timid")]
}
PEERS: dict[str, Callable[[], peers.Peer]] = {
    "pyxtrackers ByteTrack": peers.pyxtrackers,
    "pyxtrackers OC-SORT": partial(peers.pyxtrackers, "OCSort"),
    "trackers BoT-SORT": partial(peers.roboflow, "BoTSORTTracker", enable_cmc=False),
    "boxmot OccluBoost": partial(peers.boxmot, "occluboost", use_embeddings=False),
}
# How far a draw strays from each number: the deviation of its logarithm.
SPREAD = dict.fromkeys(("position_noise", "velocity_noise", "measurement_noise", "size_noise"), 0.4)
SPREAD |= dict.fromkeys(("buffer_scale", "foot_weight", "height_weight", "score_weight", "max_age"), 0.35)
SPREAD |= {"max_distance": 0.08, "max_low_distance": 0.2, "max_overlap": 0.2, "detection_share": 0.08}
DRAWS = 24


def trials(data: Path, preset: str, post: str | None = "none", warps: bool = True) -> dict[str, Trials]:
    """Each column's sequences, without embeddings. `post` None is the preset's."""
    settings = load_preset(preset).changed({"post": post} if post else {})
    load = partial(load_labelled, config=Config(settings), embeddings=False, warps=warps)
    return {
        column: Trials(load([data / folder], stride=stride), settings, stride)
        for column, (folder, stride) in COLUMNS.items()
    }


def sequences_of(data: Path, name: str, settings: Settings) -> list[Labelled]:
    """One of `SETS`. Turned swaps x and y; timid maps a score s to 0.1 + 0.6 (s - 0.1)."""
    folder, change = SETS[name]
    sequences = load_labelled([data / folder], Config(settings), embeddings=False, warps=not change)
    for own in sequences:
        rows = own.clip.rows
        if change == "timid":
            rows[:, 5] = 0.1 + 0.6 * (rows[:, 5] - 0.1)
        elif change == "turned":
            truth = read_tracks(data / folder / own.clip.name / "gt/gt.txt")
            rows[:, 1:5], truth[:, 2:6] = rows[:, [2, 1, 4, 3]], truth[:, [3, 2, 5, 4]]
            own.truth, own.clip.settings = Truth(own.clip.name, truth), {"frame_rate": own.clip.settings["frame_rate"]}
    return sequences


def online_and_linked(sequences: Sequence[Labelled], settings: Settings, stride: int = 1) -> tuple[float, float]:
    """The HOTA of one run of the tracker, as it is and after `link`."""
    plans = Trials(sequences, settings, stride).plans({})
    runs = list(zip(sequences, plans, run_plans(plans), strict=True))
    online, linked = (
        float(hota(np.sum([own.truth.count(finish(plan, run, post, stride).numpy()) for own, plan, run in runs], 0)))
        for post in ([], ["link"])
    )
    return online, linked


def sets(data: Path) -> Table:
    """A row for each set."""
    table: Table = {name: {} for name in SETS}
    for preset in ("default", "upright"):
        settings = load_preset(preset)
        for name, row in table.items():
            row[preset], row[f"{preset}, link"] = online_and_linked(sequences_of(data, name, settings), settings)
    return table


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
    """Average the best quarter of random draws on the sets of other footage, and score that on each set."""
    settings = load_preset("default").changed({"post": "none"})
    logs = np.random.default_rng(0).normal(size=(DRAWS, len(SPREAD))) * list(SPREAD.values())
    runs = {name: Trials(sequences_of(data, name, settings), settings, compile=True) for name in SETS}

    def scores(name: str, draws: np.ndarray) -> np.ndarray:
        usual = np.array([getattr(settings, setting) for setting in SPREAD])
        changes = [dict(zip(SPREAD, (usual * np.exp(log)).tolist(), strict=True)) for log in draws]
        return hota(runs[name].count(changes).sum(1))

    drawn, table = {name: scores(name, logs) for name in SETS}, Table()
    for name, own in drawn.items():
        others = np.mean([drawn[other] for other in SETS if other.split("-")[0] != name.split("-")[0]], 0)
        held_out = scores(name, logs[np.argsort(-others)[: DRAWS // 4]].mean(0, keepdims=True))[0]
        table[name] = {
            "held out": float(held_out),
            "median draw": float(np.median(own)),
            "worst draw": float(own.min()),
        }
    return table


def main() -> None:
    """Print a table."""
    tables = {"sets": sets, "ours": ours, "peers": others, "folds": folds}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    chosen = parser.parse_args()
    print_table("HOTA", tables[chosen.table](chosen.data))


if __name__ == "__main__":
    main()

"""What each rule of `default` is worth online: the change in HOTA without it, for docs/results/accuracy.md.

python tools/rules.py $MPT_SHARED/data [WORD...]      only the rules with one of these words
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from mpt_torch.batch.clips import plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import Labelled, load_labelled
from mpt_torch.tracking.presets import Config, load_preset

SETS = """MOT17-val DanceTrack-val MOT20 MOT17-YOLOv10 MOT17-SDP KITTI-ped-PermaTrack KITTI-car-YOLOX BDD-ped
SportsMOT-train-sim MOT15 CityFlow""".split()  # noqa: SIM905
# What turns each rule off: settings, and constants of the modules in tracking/adaptation/.
RULES: dict[str, dict[str, Any]] = {
    "Noise and speed are learned from the stream": {"statistics._MOTION_MEMORY": 1e-3},
    "Misses are measured at the steadiest point of a box": {"statistics._MAX_ANCHOR": 0.0},
    "A track that keeps missing to one side gets more noise": {"kalman._DRIFT_NOISE": 0.0},
    "A faint detection moves the filter less": {"kalman._LOW_CONFIDENCE_NOISE": 0.0},
    "Sizes are measured with less noise than places": {"kalman._SIZE_MEASUREMENT_NOISE": 1.0},
    "Growth dies away": {"kalman._GROWTH_MEMORY": 1e9},
    "A lost track falls back on its mean velocity": {"kalman._REVERT_VELOCITY": 0.0},
    "A lost track falls back on its mean size": {"kalman._REVERT_SIZE": 0.0},
    "Boxes are widened by the prediction's uncertainty": {"buffer_scale": 0.0},
    "A miss in place costs": {"foot_weight": 0.0},
    "A miss in size costs": {"height_weight": 0.0},
    "Those two costs level off": {"distances._MAX_RESIDUAL_COST": 1e9},
    "A change of score costs": {"score_weight": 0.0},
    "Being lost costs": {"distances._LOST_COST": 0.0},
    "Being lost for long costs more": {"distances._LONG_LOST_COST": 0.0},
    "An uncertain prediction costs": {"distances._UNCERTAINTY_COST": 0.0},
    "Affinities are squared": {"favour_close": False},
    "Candidates get what the tracks leave": {"distances._CANDIDATE_WEIGHT": 1.0},
    "Trust rises gradually with the score": {"scores._UNTRUSTED": 0.625, "scores._TRUSTED": 0.625001},
    "High scores weigh more in the scale": {"scores._EMPHASIS": 0},
    "The spread of scores widens the scale": {"scores._MARGIN": 0.0, "scores._SPREAD": 0.0},
    "A confident detection gets an id at once": {"confirmation._CONFIRMS_AT_ONCE": 2.0},
    "Overlap delays an id": {"confirmation._OVERLAP_PENALTY": 0.0},
    "A confident candidate gets one despite overlap": {"confirmation._RATE_DESPITE_OVERLAP": 0.0},
    "The reported box is drawn towards the detection": {"detection_share": 0.0},
    "Evidence grows with the time between steps": {"confirmation.sqrt": torch.ones_like},
    "A faint object that persists gets an id": {"confirmation._PERSISTENCE": -9.0},
    "Only a scene with movement teaches": {"statistics._TRAVEL": 0.0},
    "The scale of scores forgets": {"scores._MEMORY": 1e9},
    "The scale of scores has a floor": {"scores._MIN_TYPICAL": 0.0},
    "A track in the open may leap": {"distances._LEAP_WEIGHT": 0.0},
    "A sudden shift resets the velocity": {"leaps._SURPRISE": 1e6},
}


def scores(sets: Mapping[str, Sequence[Labelled]], changes: Mapping[str, Any]) -> np.ndarray:
    """Score each set, tracked with these changes as one job in ONNX Runtime."""
    constants = {name: value for name, value in changes.items() if "." in name}
    settings = load_preset("default").changed({name: changes[name] for name in changes.keys() - constants})
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(patch(f"mpt_torch.tracking.adaptation.{name}", value))
        # An engine that was made earlier holds the usual constants.
        stack.enter_context(patch("mpt_torch.engines.choice.compiled_engine", return_value=None))
        stack.enter_context(patch.dict("mpt_torch.engines.onnx.engine._opened", clear=True))
        runs = iter(run_plans([plan_clip(own.clip, settings, 1) for each in sets.values() for own in each]))
    return hota(np.array([sum(own.truth.count(next(runs).rows.numpy()) for own in each) for each in sets.values()]))


def main(data: str, *words: str) -> None:
    """Print the table a row at a time."""
    config = Config(load_preset("default"))
    sets = {name: load_labelled([Path(data, name)], config, embeddings=False) for name in SETS}
    usual = scores(sets, {})
    print("| rule | mean | worst | on |\n|---|---|---|---|")
    for rule, changes in RULES.items():
        if not words or any(word in rule for word in words):
            change = scores(sets, changes) - usual
            worst = SETS[change.argmin()] if change.min() <= -0.05 else ""
            print(f"| {rule} | {change.mean():.2f} | {change.min():.1f} | {worst} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

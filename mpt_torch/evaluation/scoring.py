"""HOTA, CLEAR and identity measures, by TrackEval."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from trackeval.datasets import MotChallenge2DBox
from trackeval.metrics import CLEAR, HOTA, Identity
from trackeval.utils import TrackEvalException

from mpt_torch.io.mot import read_tracks

BENCHMARKS = ("MOT15", "MOT17", "MOT20", "DanceTrack")
COMBINED = "COMBINED"
Scores = dict[str, float]

_SHARES = {"HOTA": 0, "DetA": 0, "AssA": 0, "MOTA": 1, "IDF1": 2}  # by the metric that gives each
_COUNTS = {"FP": "CLR_FP", "FN": "CLR_FN", "IDSW": "IDSW"}
_CLASSES = {"pedestrian": 1, "person_on_vehicle": 2, "non_mot_vehicle": 6, "static_person": 7, "distractor": 8}


class _Protocol(MotChallenge2DBox):
    """TrackEval's handling of distractors, without the folder layout that its constructor insists on."""

    def __init__(self, benchmark: str) -> None:
        self.benchmark, self.do_preproc = benchmark, True
        self.class_name_to_class_id = {**_CLASSES, "reflection": 12}
        self.valid_class_numbers = list(range(1, 14))


def guess_benchmark(name: str, truth: np.ndarray) -> str:
    """MOT15 has no class column; MOT20 differs from MOT17 and DanceTrack in one distractor class."""
    if truth.shape[1] < 8 or not np.isin(truth[:, 7], range(1, 14)).all():
        return "MOT15"
    return "MOT20" if name.upper().startswith("MOT20") else "MOT17"


def _by_frame(rows: np.ndarray, frames: np.ndarray) -> list[np.ndarray]:
    """The rows of each of `frames`, with ids from 0 and boxes as left, top, width, height."""
    rows = rows[np.isin(rows[:, 0], frames)].astype(np.float64)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows[:, 1] = np.unique(rows[:, 1], return_inverse=True)[1]
    rows[:, 4:6] -= rows[:, 2:4]
    return np.split(rows, np.searchsorted(rows[:, 0], frames[1:])) if len(frames) else []


def _prepare(name: str, truth: np.ndarray, tracks: np.ndarray, benchmark: str, stride: int) -> dict[str, Any]:
    frames = np.union1d(truth[:, 0], tracks[:, 0])
    frames = frames[(frames - frames.min(initial=1)) % stride == 0]
    truth = np.pad(truth, ((0, 0), (0, max(8 - truth.shape[1], 0))), constant_values=1)
    true, found = _by_frame(truth, frames), _by_frame(tracks, frames)
    protocol = _Protocol(benchmark)
    raw = {
        "seq": name,
        "num_timesteps": len(frames),
        "gt_ids": [rows[:, 1].astype(int) for rows in true],
        "gt_dets": [rows[:, 2:6] for rows in true],
        "gt_classes": [rows[:, 7].astype(int) for rows in true],
        "gt_extras": [{"zero_marked": rows[:, 6].astype(int)} for rows in true],
        "tracker_ids": [rows[:, 1].astype(int) for rows in found],
        "tracker_dets": [rows[:, 2:6] for rows in found],
        "tracker_classes": [np.ones(len(rows), int) for rows in found],
        "tracker_confidences": [np.ones(len(rows)) for rows in found],
        "similarity_scores": [
            protocol._calculate_similarities(a[:, 2:6], b[:, 2:6]) for a, b in zip(true, found, strict=True)
        ],
    }
    try:
        return protocol.get_preprocessed_seq_data(raw, "pedestrian")
    except TrackEvalException as error:
        raise ValueError(f"{name}: {error}") from None


def score_tracks(
    truths: Mapping[str, np.ndarray], results: Mapping[str, np.ndarray], benchmark: str | None = None, stride: int = 1
) -> dict[str, Scores]:
    """Scores of each sequence in `results`, and under `COMBINED` of all. Shares are in per cent.

    Args:
        truths: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, consider, class.
        results: `[rows, 6 or more]` frame, id, x1, y1, x2, y2.
        benchmark: one of `BENCHMARKS`; by default guessed for each sequence.
        stride: score only frames 1, 1 + stride, ...
    """
    if benchmark not in (None, *BENCHMARKS):
        raise ValueError(f"unknown benchmark {benchmark!r}; it is one of {', '.join(BENCHMARKS)}")
    metrics = [HOTA(), CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False})]
    raw = {}
    for name, tracks in results.items():
        protocol = benchmark or guess_benchmark(name, truths[name])
        data = _prepare(name, truths[name], np.asarray(tracks), protocol, stride)
        raw[name] = [metric.eval_sequence(data) for metric in metrics]
    raw[COMBINED] = [
        metric.combine_sequences({name: parts[index] for name, parts in raw.items()})
        for index, metric in enumerate(metrics)
    ]
    return {
        name: {key: 100 * float(np.mean(parts[index][key])) for key, index in _SHARES.items()}
        | {key: int(parts[1][theirs]) for key, theirs in _COUNTS.items()}
        for name, parts in raw.items()
    }


def score_folders(truth_root: Path, results: Path, benchmark: str | None = None, stride: int = 1) -> dict[str, Scores]:
    """Score `results/<name>.txt` against `<name>/gt/gt.txt`, for `truth_root` itself or the folders in it."""
    own = truth_root.resolve() / "gt/gt.txt"
    files = {file.parents[1].name: file for file in ([own] if own.exists() else sorted(truth_root.glob("*/gt/gt.txt")))}
    if not files:
        raise FileNotFoundError(f"{truth_root} holds no sequence folder with gt/gt.txt")
    names = [name for name in files if (results / f"{name}.txt").exists()]
    if not names:
        raise FileNotFoundError(f"{results} holds no result named after a sequence, such as {next(iter(files))}.txt")
    if missing := [name for name in files if name not in names]:
        warnings.warn(f"not scored, for lack of a result: {', '.join(missing)}", stacklevel=2)
    truths = {name: read_tracks(files[name]) for name in names}
    return score_tracks(truths, {name: read_tracks(results / f"{name}.txt") for name in names}, benchmark, stride)

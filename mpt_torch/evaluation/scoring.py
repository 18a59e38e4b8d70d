"""HOTA, CLEAR and identity measures, by TrackEval."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from trackeval.datasets import MotChallenge2DBox
from trackeval.metrics import CLEAR, HOTA, Identity
from trackeval.utils import TrackEvalException

from mpt_torch.evaluation.truth import choose_benchmark, find_truths
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.tables.results import find_result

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


def _by_frame(rows: np.ndarray, frames: np.ndarray) -> list[np.ndarray]:
    """The rows of each of `frames`, with ids from 0 and boxes as left, top, width, height."""
    rows = rows[np.isin(rows[:, 0], frames)].astype(np.float64)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows[:, 1] = np.unique(rows[:, 1], return_inverse=True)[1]
    rows[:, 4:6] -= rows[:, 2:4]
    return np.split(rows, np.searchsorted(rows[:, 0], frames[1:])) if len(frames) else []


def _prepare(name: str, truth: np.ndarray, tracks: np.ndarray, benchmark: str, stride: int) -> dict[str, Any]:
    for what, rows in (("ground truth", truth), ("result", tracks)):
        if (wrong := ~np.isfinite(rows[:, :6]).all(1)).any():
            raise ValueError(f"{name}: the {what} has a box with NaN or inf in frame {rows[wrong.argmax(), 0]:.0f}")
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
        benchmark: MOT15, MOT17, MOT20 or DanceTrack; by default guessed for each sequence.
        stride: score only frames 1, 1 + stride, ...
    """
    metrics = [HOTA(), CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False})]
    raw = {}
    for name, tracks in results.items():
        protocol = choose_benchmark(name, truths[name], benchmark)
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
    """Score `results/<name>.txt`, or another of our formats, against the ground truth in `truth_root`."""
    truths = find_truths(truth_root)
    found = {name: path for name in truths if (path := find_result(results, name))}
    if not found:
        raise FileNotFoundError(f"{results} holds no result named after a sequence, such as {next(iter(truths))}.txt")
    if missing := [name for name in truths if name not in found]:
        warnings.warn(f"not scored, for lack of a result: {', '.join(missing)}", stacklevel=2)
    tracks = {name: read_tracks(path) for name, path in found.items()}
    return score_tracks({name: read_tracks(truths[name]) for name in found}, tracks, benchmark, stride)

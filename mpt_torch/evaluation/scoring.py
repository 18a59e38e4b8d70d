"""HOTA, CLEAR and identity measures, by TrackEval."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from trackeval.datasets import MotChallenge2DBox
from trackeval.metrics import CLEAR, HOTA, Identity
from trackeval.utils import TrackEvalException

from mpt_torch.archive.records import provenance_of, read_recorded
from mpt_torch.evaluation.hota import Truth
from mpt_torch.evaluation.own_labels import Group, class_groups
from mpt_torch.evaluation.truth import Named, choose_benchmark, find_truths, read_truth
from mpt_torch.io.tables.mot import NO_ID, read_named_tracks
from mpt_torch.io.tables.results import find_result
from mpt_torch.system.messages import why_missing
from mpt_torch.tracking.columns import Track

COMBINED = "COMBINED"
BY_CLASS = "class/"  # begins the key of a class's scores; no sequence's name has a slash
Scores = dict[str, float]

_SHARES = {"HOTA": 0, "DetA": 0, "AssA": 0, "MOTA": 1, "IDF1": 2}  # by the metric that gives each
_COUNTS = {"FP": "CLR_FP", "FN": "CLR_FN", "IDSW": "IDSW"}
_RATES = {"Recall": "CLR_Re", "Precision": "CLR_Pr"}
_CLASSES = {"pedestrian": 1, "person_on_vehicle": 2, "non_mot_vehicle": 6, "static_person": 7, "distractor": 8}
_HALF_OVERLAP = 9  # the place of 0.5 among HOTA's thresholds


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


def _prepare(
    name: str, truth: np.ndarray, tracks: np.ndarray, benchmark: str, stride: int, origin: float
) -> dict[str, Any]:
    for what, rows in (("ground truth", truth), ("result", tracks)):
        if (wrong := ~np.isfinite(rows[:, :6]).all(1)).any():
            raise ValueError(f"{name}: the {what} has a box with NaN or inf in frame {rows[wrong.argmax(), 0]:.0f}")
    frames = np.union1d(truth[:, Track.FRAME], tracks[:, Track.FRAME])
    frames = frames[(frames - origin) % stride == 0]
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

    Where the truth has several classes of its own, each is scored apart, and has its scores under `BY_CLASS` too.

    Args:
        truths: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, consider, class.
        results: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class.
        benchmark: MOT15, MOT17, MOT20 or DanceTrack; by default guessed for each sequence.
        stride: score only frames 1, 1 + stride, ...
    """
    true = {name: Named(truths[name], {}) for name in results}
    found = {name: Named(np.asarray(tracks), {}) for name, tracks in results.items()}
    return score_named(true, found, class_groups(true, found, benchmark), benchmark, stride)


def score_named(
    truths: Mapping[str, Named],
    results: Mapping[str, Named],
    groups: Mapping[str, Sequence[Group]],
    benchmark: str | None,
    stride: int,
) -> dict[str, Scores]:
    """Score as `score_tracks` does, with the classes in the `groups` of `class_groups`."""
    metrics = [HOTA(), CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False})]
    by_sequence, by_class = defaultdict(list), defaultdict(list)
    for name, (tracks, _) in results.items():
        origin = min(rows[:, 0].min(initial=1) for rows in (truths[name].rows, tracks))
        for group in groups[name]:
            truth = group.truth(truths[name].rows)
            data = _prepare(name, truth, group.tracks(tracks), choose_benchmark(name, truth, benchmark), stride, origin)
            by_sequence[name].append(raw := [metric.eval_sequence(data) for metric in metrics])
            if len(groups[name]) > 1:
                by_class[BY_CLASS + group.label].append(raw)
    everything = [raw for parts in by_sequence.values() for raw in parts]
    scores = {}
    for name, parts in {**by_sequence, **by_class, COMBINED: everything}.items():
        joint = [
            metric.combine_sequences({place: raw[index] for place, raw in enumerate(parts)})
            for index, metric in enumerate(metrics)
        ]
        scores[name] = _summary(parts[0] if len(parts) == 1 and name != COMBINED else joint)
    return scores


def _summary(raw: Sequence[Mapping[str, Any]]) -> Scores:
    """From what HOTA, CLEAR and Identity give."""
    return (
        {key: 100 * float(np.mean(raw[index][key])) for key, index in _SHARES.items()}
        | {key: int(raw[1][theirs]) for key, theirs in _COUNTS.items()}
        | {key: 100 * float(raw[1][theirs]) for key, theirs in _RATES.items()}
    )


def score_folders(truth_root: Path, results: Path, benchmark: str | None = None, stride: int = 1) -> dict[str, Scores]:
    """Score `results/<name>.txt`, another of our formats, or the one file `results`, against `truth_root`."""
    files = find_truths(truth_root)
    found = _find_results(results, list(files))
    truths = {name: read_truth(files[name]) for name in found}
    if empty := [files[name] for name in found if not len(truths[name].rows)]:
        if len(empty) == len(found):
            raise ValueError(f"{empty[0]} holds no boxes, so there is nothing to score against")
        warnings.warn(f"{empty[0]} holds no boxes, so all that sequence's tracks count as false", stacklevel=2)
    tracks = {name: read_scored(path) for name, path in found.items()}
    groups = class_groups(truths, tracks, benchmark)
    scores = score_named(truths, tracks, groups, benchmark, stride)
    for name in found:
        for mismatch in find_mismatches(truths[name].rows, tracks[name].rows, groups[name], stride):
            warnings.warn(f"{name}: {mismatch}", stacklevel=2)
    return scores


def read_scored(path: Path) -> Named:
    """Read a result for scoring: with the classes that were recorded for it, and without boxes that have no id."""
    record = provenance_of(path)
    if record and record.ids_by_class is not None:
        rows, _, names = read_recorded(path, record)
    else:
        rows, names = read_named_tracks(path)
    if (untracked := rows[:, Track.ID] == NO_ID).any():
        if untracked.all():
            raise ValueError(f"the rows of {path} have no ids, so they are detections; run `mpt track` on them first")
        warnings.warn(f"{path}: {untracked.sum()} boxes have no id, and were left out", stacklevel=2)
    return Named(rows[~untracked], names)


def _find_results(results: Path, names: list[str]) -> dict[str, Path]:
    if not results.exists():
        raise FileNotFoundError(why_missing(results))
    if not results.is_dir():
        if len(names) > 1 and results.stem not in names:
            raise ValueError(
                f"{results} is named after none of the {len(names)} sequences, such as {names[0]}; "
                "name the folder of its sequence as the ground truth"
            )
        return {results.stem if len(names) > 1 else names[0]: results}
    found = {name: path for name in names if (path := find_result(results, name))}
    if not found:
        raise FileNotFoundError(
            f"{results} holds no result named after a sequence, such as {names[0]}.txt; "
            "to score a file of another name, give the file itself"
        )
    if missing := [name for name in names if name not in found]:
        warnings.warn(f"not scored, for lack of a result: {', '.join(missing)}", stacklevel=3)
    return found


def find_mismatches(truth: np.ndarray, tracks: np.ndarray, groups: Sequence[Group], stride: int) -> Iterator[str]:
    """A sentence for each thing that would make the scores mislead."""
    if not len(truth) or not len(tracks):
        return
    true, found = np.unique(truth[:, Track.FRAME]), np.unique(tracks[:, Track.FRAME])
    if {true[0], found[0]} == {0, 1} and (found[0] == 0 or true[-1] < found[-1]):
        yield f"the truth counts its frames from {true[0]:.0f}, and the result from {found[0]:.0f}"
    elif np.mean((tracks[:, Track.FRAME] < true[0]) | (tracks[:, Track.FRAME] > true[-1])) > 0.25:
        yield (
            f"the truth has frames {true[0]:.0f} to {true[-1]:.0f} and the result {found[0]:.0f} to {found[-1]:.0f}; "
            "tracks in frames without truth count as false"
        )
    steps = [int(np.gcd.reduce(np.diff(frames).astype(np.int64), initial=0)) for frames in (true, found)]
    if min(len(true), len(found)) > 4 and steps[0] != steps[1] and stride % max(steps):
        sparse = "truth" if steps[0] > steps[1] else "result"
        yield f"the {sparse} has only one frame in {max(steps)}; to score only those, give --stride {max(steps)}"
    in_pixels = [np.abs(rows[:, 2:6]).max() > 2 for rows in (truth, tracks)]
    if in_pixels[0] != in_pixels[1]:
        yield f"only the {'truth' if in_pixels[0] else 'result'} is in pixels; the other's boxes lie in 0..1"
    if len(groups) > 1:
        as_one = [Group(true=tuple(number for group in groups for number in group.true or ()))]
        apart, together = (
            Truth("", truth, None, stride, own).count(tracks)[0, _HALF_OVERLAP] for own in (groups, as_one)
        )
        if apart < together / 2:
            yield "most tracks lie on true boxes of another class; if the numbers differ, name both sides' classes"

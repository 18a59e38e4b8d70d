"""Finding ground truth, and whose rules it is scored by."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpt_torch.io.tables.mot import NO_ID, read_named_tracks
from mpt_torch.io.tables.yolo import read_class_names
from mpt_torch.system.messages import why_missing
from mpt_torch.tracking.columns import Track

BENCHMARKS = ("MOT15", "MOT17", "MOT20", "DanceTrack")
PEDESTRIAN = 1
CONSIDER, CLASS = 6, 7  # columns of ground truth


class Named(NamedTuple):
    """Ground truth or tracks, with the names that their file gives their classes."""

    rows: np.ndarray  # [rows, 6 or more] frame, id, x1, y1, x2, y2, consider or score, class
    class_names: dict[int, str]


def find_truths(root: Path) -> dict[str, Path]:
    """Each sequence's `gt/gt.txt`, for `root` itself or the folders in it. `root` may also be the file."""
    if not root.exists():
        raise FileNotFoundError(why_missing(root))
    root = root.resolve() if root.is_dir() else root.absolute()
    if root.is_file() and root.stem != "gt":
        return {root.stem: root}
    for own in (root, root / "gt/gt.txt", root / "gt.txt"):
        if own.is_file():
            return {(own.parents[1] if own.parent.name == "gt" else own.parent).name: own}
    if not (files := {file.parents[1].name: file for file in sorted(root.glob("*/gt/gt.txt"))}):
        raise FileNotFoundError(f"{root} holds no sequence folder with gt/gt.txt")
    return files


def read_truth(path: Path) -> Named:
    """Ground truth. CVAT names its classes, from 1, in a `labels.txt` beside it."""
    rows, names = read_named_tracks(path)
    if not names and (labels := path.with_name("labels.txt")).is_file() and labels != path:
        names = {number + 1: name for number, name in read_class_names(labels).items()}
    if rows.shape[1] > CONSIDER:  # tracks that were corrected into truth still have their scores here
        rows[:, CONSIDER] = rows[:, CONSIDER] != 0
        if len(rows) and not rows[:, CONSIDER].any():
            raise ValueError(f"{path} has no box that counts: its seventh column is 0 in every row, which means ignore")
    if (untracked := rows[:, Track.ID] == NO_ID).any():  # CVAT and Datumaro export single shapes so
        rows[untracked, Track.ID] = rows[:, Track.ID].max() + 1 + np.arange(untracked.sum())
        warnings.warn(f"{path}: {untracked.sum()} boxes are in no track, so each counts as an object", stacklevel=2)
    return Named(rows, names)


def has_classes(rows: np.ndarray) -> bool:
    """Whether an eighth column holds classes. MOT15 has a world coordinate there, or -1."""
    if rows.shape[1] <= CLASS or not len(rows):
        return False
    classes = rows[:, CLASS]
    if not (np.isfinite(classes) & (classes >= 0) & (classes == np.rint(classes))).all():
        return False
    order = np.lexsort((rows[:, 0], rows[:, 1]))
    changes = np.diff(classes[order])[np.diff(rows[order, 1]) == 0] != 0
    return len(np.unique(classes)) <= 13 or changes.sum() <= 0.1 * len(changes)  # a coordinate changes along a track


def counted_classes(truth: np.ndarray) -> set[int]:
    """The classes of the boxes that are to be found."""
    return set(map(int, np.unique(truth[truth[:, CONSIDER] != 0, CLASS]))) if has_classes(truth) else set()


def is_person(name: str) -> bool:
    """Whether a class name is one of the usual words for people."""
    return name.strip().casefold() in ("person", "pedestrian", "people", "human")


def has_own_labels(name: str, truth: Named) -> bool:
    """Whether the classes are the user's own. In MOTChallenge's truth only class 1 counts, and it is people."""
    if name.upper().startswith(("MOT16", "MOT17", "MOT20")) and PEDESTRIAN in counted_classes(truth.rows):
        return False
    return any(
        number != PEDESTRIAN or not is_person(truth.class_names.get(number, "person"))
        for number in counted_classes(truth.rows)
    )


def choose_benchmark(name: str, truth: np.ndarray, benchmark: str | None = None) -> str:
    """`benchmark`, or a guess."""
    if benchmark not in (None, *BENCHMARKS):
        raise ValueError(f"unknown benchmark {benchmark!r}; it is one of {', '.join(BENCHMARKS)}")
    return benchmark or guess_benchmark(name, truth)


def guess_benchmark(name: str, truth: np.ndarray) -> str:
    """MOT15 has no class column; MOT20 differs from MOT17 and DanceTrack in one distractor class."""
    if truth.shape[1] <= CLASS or not np.isin(truth[:, CLASS], range(1, 14)).all():
        return "MOT15"
    return "MOT20" if name.upper().startswith("MOT20") else "MOT17"

"""Writing a source's final rows to its result."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpt_torch.io.tables.results import TrackWriter
from mpt_torch.offline.rows import BOX, ID, LABEL
from mpt_torch.sites.ground import Ground

_WITHOUT_CLASS_NUMBERS = ("mot", "cvat")


class Rows(NamedTuple):
    """Some whole frames of a result."""

    tracks: np.ndarray  # [R, 9] as `Track`
    times: np.ndarray | None  # [R]
    extras: dict[str, np.ndarray]  # each [R, ...]


class Layout(NamedTuple):
    """What a result's file holds beside its rows."""

    format: str
    class_names: Mapping[int, str]
    frames: range
    size: tuple[int, int] | None
    ground: Ground | None


def places_of(ground: Ground | None, boxes: np.ndarray) -> dict[str, np.ndarray]:
    """Give the columns `x_m` and `y_m`, each `[R]`, of `boxes` `[R, 4]`, if there is a ground."""
    return dict(zip(("x_m", "y_m"), ground.places(boxes).T, strict=True)) if ground else {}


def write_result(path: Path, layout: Layout, parts: Iterable[Rows]) -> tuple[int, dict[int, list[int]] | None]:
    """Write one or more `parts`. Gives the number of ids, and those of each class if the format has no classes."""
    ids: set[float] = set()
    votes: Counter[tuple[int, int]] = Counter()
    placed = (part._replace(extras=part.extras | places_of(layout.ground, part.tracks[:, BOX])) for part in parts)
    first = next(placed)
    with TrackWriter(path, layout.format, layout.class_names, layout.frames, layout.size, first.extras) as writer:
        for rows in chain([first], placed):
            writer.write(*rows)
            ids.update(np.unique(rows.tracks[:, ID]).tolist())
            if layout.format in _WITHOUT_CLASS_NUMBERS:
                votes.update(_votes(rows.tracks))
    return len(ids), _ids_by_class(votes) if layout.format in _WITHOUT_CLASS_NUMBERS else None


def _votes(rows: np.ndarray) -> dict[tuple[int, int], int]:
    """Count the rows of each id and class."""
    votes: dict[tuple[int, int], int] = {}
    for label in np.unique(rows[:, LABEL]).tolist():
        ids, counts = np.unique(rows[rows[:, LABEL] == label, ID], return_counts=True)
        votes |= {
            (int(identity), int(label)): count for identity, count in zip(ids.tolist(), counts.tolist(), strict=True)
        }
    return votes


def _ids_by_class(votes: Counter[tuple[int, int]]) -> dict[int, list[int]]:
    """List each id under its most frequent class, the lower of two that tie. Class 0, the usual one, is left out."""
    classes = dict(sorted(votes, key=lambda pair: (votes[pair], -pair[1])))  # an id's last pair wins
    ids: dict[int, list[int]] = {}
    for identity, label in sorted(classes.items()):
        if label:
            ids.setdefault(label, []).append(identity)
    return ids

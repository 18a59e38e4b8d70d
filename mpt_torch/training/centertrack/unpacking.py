"""Labelled sequences whose frames can be read in any order, without holding them in memory."""

import hashlib
import os
import shutil
import sys
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from mpt_torch.evaluation.truth import (
    PEDESTRIAN,
    Named,
    counted_classes,
    has_classes,
    has_own_labels,
    is_person,
    read_truth,
)
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.tables.columns import find_columns
from mpt_torch.io.tables.reading import Column, open_table
from mpt_torch.io.video.decoding import probe, read_frames
from mpt_torch.system.cache import cache_dir
from mpt_torch.system.listing import children
from mpt_torch.training.held_out import last_training_frame
from mpt_torch.vision.centertrack.network import fitted_size

_VERSION = 1  # of the cache's layout
_LOOKALIKES = (1, 2, 7, 8, 12)  # MOT17's pedestrian, rider, static person, distractor and reflection
_MIN_VISIBILITY = 0.25
PARTIAL = ".partial-"
_DAY = 24 * 3600  # seconds. What was used within one may belong to a run that is still going
_KEPT_DAYS = 30
_MOST_BYTES = 20 << 30


@dataclass(frozen=True)
class ScaledSequence:
    """One sequence, scaled to the network's size.

    Attributes:
        folder: its frames, an image each.
        frames: the numbers of those to train on.
        labels: `[rows, 7]` frame, id, x1, y1, x2, y2, and 1 for a person to learn or 0 for one to ignore; by frame.
    """

    folder: Path
    frames: range
    labels: np.ndarray

    def image(self, frame: int) -> Image.Image:
        """A frame, in RGB."""
        mark_used(self.folder)
        with Image.open(self.folder / f"{frame}.jpg") as image:
            image.load()
            return image

    def people(self, frame: int) -> np.ndarray:
        """A frame's rows of `labels`, without the first column."""
        return self.labels[slice(*np.searchsorted(self.labels[:, 0], [frame, frame + 1])), 1:]


def load_sequences(paths: Sequence[Path], size: tuple[int, int], holdout: float = 0.0) -> list[ScaledSequence]:
    """The sequence folders in `paths`, each without the last `holdout` of its frames."""
    last_training_frame(0, holdout)  # refuse a bad share before the slow part
    sources = find_sources(paths)
    labels = [read_labels(source) for source in sources]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        folders = list(pool.map(lambda source: _unpacked(source, size), sources))
    clean_cache(cache_dir("frames"))
    sequences = []
    for source, folder, rows in zip(sources, folders, labels, strict=True):
        length, height, width = map(int, (folder / "shape.txt").read_text().split())
        first, last = int(rows[0, 0]), int(rows[-1, 0])
        if first < 1 or last > length:
            raise ValueError(f"{source.path} has frames 1 to {length}, but its gt.txt names frames {first} to {last}")
        frames = range(first, min(last, last_training_frame(length, holdout)) + 1)
        rows[:, 2:6] *= np.tile(np.divide(fitted_size((height, width), size), (height, width))[::-1], 2)
        sequences.append(ScaledSequence(folder, frames, np.asfortranarray(rows[rows[:, 0] < frames.stop])))
    if not any(sequence.labels[:, 6].any() for sequence in sequences):
        raise ValueError("there is nothing to train on: no person is labelled in the frames that are not held out")
    return sequences


def held_out_parts(whole: Sequence[ScaledSequence], trained: Sequence[ScaledSequence]) -> list[ScaledSequence]:
    """The frames of the `whole` sequences that come after those of the `trained` ones."""
    ends = (replace(own, frames=own.frames[len(part.frames) :]) for own, part in zip(whole, trained, strict=True))
    return [own for own in ends if own.frames]


def read_labels(source: Source) -> np.ndarray:
    """`ScaledSequence.labels` in the source's pixels. Vehicles, occluders and hidden people count as background."""
    if source.error:
        raise ValueError(source.error)
    path = source.path / "gt/gt.txt"
    if not path.is_file():
        raise FileNotFoundError(f"{source.path} has no gt/gt.txt; training needs sequence folders with ground truth")
    labelled = read_truth(path)
    classified = has_classes(labelled.rows)  # MOT15 has world coordinates in their place
    truth = labelled.rows[:, : 8 if classified else 7]
    truth = np.pad(truth, ((0, 0), (0, 8 - truth.shape[1])), constant_values=1)
    if has_own_labels(source.name, labelled):
        truth[:, 7] = PEDESTRIAN * np.isin(truth[:, 7], _learnt_classes(labelled, path))
    kept = np.isfinite(truth).all(1) & (truth[:, 4:6] > truth[:, 2:4]).all(1) & np.isin(truth[:, 7], _LOOKALIKES)
    if (visibility := _read_visibility(path, classified)) is not None:
        kept &= (visibility >= _MIN_VISIBILITY) | (visibility < 0)  # -1 means unknown
    truth = truth[kept]
    if not len(truth):
        raise ValueError(f"{path} labels no visible person")
    rows = np.column_stack([truth[:, :6], (truth[:, 6] != 0) & (truth[:, 7] == 1)])
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))]


def _learnt_classes(truth: Named, path: Path) -> list[int]:
    """Of a user's own labels: the only one, or else the people."""
    if len(counted := sorted(counted_classes(truth.rows))) == 1:
        return counted
    names = truth.class_names or {PEDESTRIAN: "person"}
    if not (people := [number for number in counted if is_person(names.get(number, ""))]):
        raise ValueError(f"{path} has {len(counted)} classes, and one is learnt: call it person in gt/labels.txt")
    return people


def _read_visibility(path: Path, classified: bool) -> np.ndarray | None:
    """`[rows]`, with -1 for an empty cell: the column of that name, or else MOTChallenge's ninth."""
    table = open_table(path)
    named = [at for cells in table.headings for at, name in enumerate(cells) if name.lower().startswith("vis")]
    cells = len(table.layout.first_row) - table.layout.margin  # with empty ones at the end, unlike the table's width
    index = next(iter(named), 8 if classified and find_columns(table, ("frame", "id"))[2] else cells)
    return np.concatenate(list(table.chunks([Column(index, blank=-1)])))[:, 0] if index < cells else None


def _unpacked(source: Source, size: tuple[int, int]) -> Path:
    """The cache's folder of the source's scaled frames, which is written first if need be."""
    if source.frames is None:
        raise FileNotFoundError(f"{source.path} has no frames: neither a folder of images nor a video")
    files = children(source.frames) if source.frames.is_dir() else [source.frames]
    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    folder = cache_dir("frames") / hashlib.sha256(repr((_VERSION, size, stamps)).encode()).hexdigest()[:24]
    if folder.is_dir():
        mark_used(folder)
        return folder
    print(f"Unpacking {source.name} to {folder}", file=sys.stderr)
    partial = partial_beside(folder)
    partial.mkdir(parents=True)
    try:
        _unpack(source.frames, partial, size)
        partial.rename(folder)
    except OSError:
        if not folder.is_dir():  # else another process of the run was quicker
            raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return folder


def _unpack(frames: Path, folder: Path, size: tuple[int, int]) -> None:
    shape, length = probe(frames).size, 0
    height, width = fitted_size(shape, size)
    for length, pixels in read_frames(frames):
        image = Image.fromarray(pixels).resize((width, height), Image.Resampling.BILINEAR)
        image.save(folder / f"{length}.jpg", quality=95)
    (folder / "shape.txt").write_text(f"{length} {shape[0]} {shape[1]}")


def mark_used(folder: Path) -> None:
    """Keep a sequence's folder from being cleaned away."""
    with suppress(OSError):  # the cache may be somebody else's
        os.utime(folder)


def partial_beside(folder: Path) -> Path:
    """A new name for a folder that is being filled or emptied."""
    return folder.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}")


def clean_cache(cache: Path) -> None:
    """Remove what killed runs left and what is long unused, and then the least recently used beyond the limit."""
    entries = []
    for folder in cache.iterdir() if cache.is_dir() else ():
        with suppress(OSError):  # another run cleans too
            size = sum(file.stat().st_size for file in folder.iterdir())
            entries.append((time.time() - folder.stat().st_mtime, size, folder))
    kept = 0
    for idle, size, folder in sorted(entries):
        unwanted = folder.name.startswith(PARTIAL) or idle > _KEPT_DAYS * _DAY or kept + size > _MOST_BYTES
        if unwanted and idle > _DAY:
            with suppress(OSError):  # renamed first, so that no half of it is ever taken for a sequence
                shutil.rmtree(folder.rename(partial_beside(folder)))
        else:
            kept += size

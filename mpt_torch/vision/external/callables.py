"""A user's Python callable as the detector or the embedder."""

import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.classes import ALL, Wanted, has_names, numbered_names, plain_name, resolve_classes
from mpt_torch.vision.external.code import Code, cause_of
from mpt_torch.vision.external.pixels import USUAL_CROP_SIZE, trial_image, unit_rows
from mpt_torch.vision.external.results import Columns, columns_of
from mpt_torch.vision.images import cut_out
from mpt_torch.vision.observations import Detector

_CROPS_AT_ONCE = 64


class _Caller:
    """Calls the user's code from one thread at a time, and turns whatever it raises into an error with the cause."""

    def __init__(self, code: Code, role: str) -> None:
        self.function, self.name, self._turn = code.load(), f"the {role} {code.label}", threading.Lock()
        self.label = code.label

    def __call__(self, images: Iterable[Tensor]) -> Any:
        copies = [image.cpu().numpy().copy() for image in images]  # it may draw on them
        try:
            with self._turn, torch.no_grad():
                result = self.function(copies)
                return list(result) if hasattr(result, "__next__") else result
        except (Exception, SystemExit) as error:
            raise ValueError(f"{self.name} raised {cause_of(error)}") from error


def _numbers(value: Any, what: str) -> np.ndarray:
    if isinstance(value, list | tuple) and value and all(isinstance(part, Tensor) for part in value):
        value = [part.detach().cpu().tolist() for part in value]
    with suppress(ValueError, TypeError, RuntimeError):
        array = value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value)
        if array.dtype.kind in "fiu":
            return array.astype(np.float64)
    raise ValueError(f"{what} must be an array or tensor of numbers, not {' '.join(repr(value).split())[:60]}")


class CallableDetector(Detector):
    """Gives the callable a list of `[H, W, 3]` uint8 RGB arrays, and takes a result of any usual kind for each.

    Every class that it returns is kept unless `classes` chooses, since its author has chosen already.
    """

    needs_full_frames = True

    def __init__(self, code: Code, classes: Wanted | None = None, class_names: Mapping[int, str] | None = None) -> None:
        self._call, self._wanted = _Caller(code, "detector"), None if classes is None or ALL in classes else classes
        owner = getattr(self._call.function, "__self__", self._call.function)
        self._takes_bgr = any(kind.__module__.partition(".")[0] == "ultralytics" for kind in type(owner).__mro__)
        stated = (getattr(own, name, None) for own in (self._call.function, owner) for name in ("class_names", "names"))
        names = class_names or next((own for own in stated if isinstance(own, Mapping | list | tuple)), {})
        self.class_names: dict[int, str] = numbered_names(names)
        self._all_named, self._warned = bool(self.class_names), False
        if self._all_named:
            resolve_classes(self._wanted, self.class_names)  # a misspelt one is refused before any video is read
        self.advice = f"{self._call.name} returned no box with a score above the setting min_score"

    def describe(self) -> str:
        return self._call.label

    def __call__(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB -> for each `[M, 6]` x1, y1, x2, y2, score, class, on the CPU."""
        results = self._call(frame.flip(2) if self._takes_bgr else frame for frame in frames)
        listed = isinstance(results, Sequence) or getattr(results, "ndim", 0) == 3
        if not listed or len(results) != len(frames):
            given = f"{len(results)} results" if listed else f"one {type(results).__name__}"
            raise ValueError(
                f"{self._call.name} must return a list with a result for each frame, "
                f"but gave {given} for a list of {len(frames)}"
            )
        try:
            found = [self._rows(result) for result in results]
        except ValueError as error:
            raise ValueError(f"the result of {self._call.name}: {error}") from None
        if self._wanted is not None:
            wanted, named = ", ".join(map(str, self._wanted)), ", ".join(list(self.class_names.values())[:12])
            self.advice = f"--classes keeps only {wanted} of what {self._call.name} returns"
            self.advice += f", and it named {named}" if named else ""
        return [torch.from_numpy(rows[~(rows[:, Detected.SCORE] < min_score)]) for rows in found]

    def _rows(self, result: Any) -> np.ndarray:
        columns = columns_of(result, self.class_names)
        rows = np.zeros((0, 6)) if result is None else _joined(columns) if columns else _numbers(result, "detections")
        if rows.ndim and not len(rows):
            return np.zeros((0, 6))
        if rows.ndim != 2 or rows.shape[1] not in (5, 6):
            raise ValueError(
                "detections must have shape [M, 5] (x1, y1, x2, y2, score) or [M, 6] (and class), "
                f"not {list(rows.shape)}"
            )
        if columns:
            self.class_names.update({at: name for at, name in columns.names.items() if at not in self.class_names})
            self._all_named |= columns.all_named
        if rows.shape[1] == 5:
            rows = np.pad(rows, ((0, 0), (0, 1)))
        elif ((labels := rows[np.isfinite(rows[:, Detected.LABEL]), Detected.LABEL]) != labels.round()).any():
            raise ValueError(
                f"classes are whole numbers, unlike {labels[labels != labels.round()][0]:g}; "
                "the columns are x1, y1, x2, y2, score, class"
            )
        return rows if self._wanted is None else rows[np.isin(rows[:, Detected.LABEL], self._kept(self._wanted, rows))]

    def _kept(self, wanted: Wanted, rows: np.ndarray) -> Sequence[int]:
        if self.class_names and not self._all_named:  # a name that has not come yet may still come
            named = [number for number, name in self.class_names.items() if plain_name(name) in wanted]
            return [*named, *(word for word in wanted if isinstance(word, int))]
        if has_names(wanted) and not self.class_names and not self._warned and rows[:, Detected.LABEL].any():
            self._warned = True
            warnings.warn(
                f"{self._call.name} names no classes, so --classes takes them to be COCO's 80, where person is 0. "
                "If they are not, give --class-names; torchvision's are coco91.",
                stacklevel=2,
            )
        return resolve_classes(wanted, self.class_names) or ()


def _joined(columns: Columns) -> np.ndarray:
    parts = [_numbers(columns.boxes, "boxes")]
    if parts[0].ndim != 2 or parts[0].shape[1] != 4:
        raise ValueError(f"boxes must have shape [M, 4], not {list(parts[0].shape)}")
    for what, given in (("scores", columns.scores), ("labels", columns.labels)):
        if given is not None:
            parts.append(_numbers(given, what))
            if parts[-1].shape != parts[0].shape[:1]:
                raise ValueError(f"{what} must have shape [{len(parts[0])}], not {list(parts[-1].shape)}")
    return np.column_stack(parts)


class CallableEmbedder:
    """Gives the callable a list of N crops, `[h, w, 3]` uint8 RGB arrays as cut from a frame, and takes `[N, D]`."""

    def __init__(self, code: Code) -> None:
        self._call, self.dim = _Caller(code, "embedder"), 0
        self.dim = self._embed([trial_image(*USUAL_CROP_SIZE).permute(1, 2, 0).byte()]).shape[1]

    def describe(self) -> str:
        return self._call.label

    def __call__(self, frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB and boxes `[M, 4]` for each -> unit embeddings `[M, D]` for each, on the CPU."""
        # No call mixes frames, so that the rounding of a video's embeddings does not depend on the other videos.
        groups = [cut_out(frame, own) for frame, own in zip(frames, boxes, strict=True)]
        batches = [own[at : at + _CROPS_AT_ONCE] for own in groups for at in range(0, len(own), _CROPS_AT_ONCE)]
        return unit_rows([self._embed(batch) for batch in batches], [len(own) for own in boxes], self.dim)

    def _embed(self, crops: list[Tensor]) -> np.ndarray:
        features = _numbers(self._call(crops), f"the result of {self._call.name}")
        wrong_length = features.ndim == 2 and (not features.shape[1] or self.dim not in (0, features.shape[1]))
        if features.ndim != 2 or len(features) != len(crops) or wrong_length:
            raise ValueError(
                f"{self._call.name} must return [{len(crops)}, {self.dim or 'D'}], a row for each crop, "
                f"not {list(features.shape)}"
            )
        return features

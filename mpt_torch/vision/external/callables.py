"""A user's Python callable as the detector or the embedder."""

import re
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.classes import (
    ALL,
    COCO91_NAMES,
    COCO_NAMES,
    Wanted,
    has_names,
    numbered_names,
    plain_name,
    resolve_classes,
)
from mpt_torch.vision.external.code import Code, cause_of
from mpt_torch.vision.external.pixels import USUAL_CROP_SIZE, trial_image, unit_rows
from mpt_torch.vision.external.result_extras import extras_of
from mpt_torch.vision.external.results import Columns, columns_of, numbers_of
from mpt_torch.vision.external.score_cuts import CutFinder, warn_of_cut
from mpt_torch.vision.images import cut_out
from mpt_torch.vision.observations import Detector, FrameInput, Observation

_CROPS_AT_ONCE = 64
_PIXELS_AT_ONCE = 16 * 1080 * 1920
_NO_MEMORY = re.compile(r"out of memory|(can't|cannot|unable to|failed to) allocate|alloc_failed", re.IGNORECASE)
Result = TypeVar("Result")


class _Caller:
    """Calls the user's code from one thread at a time, and turns whatever it raises into an error with the cause."""

    def __init__(self, code: Code, role: str) -> None:
        self.function, self.name, self._turn = code.load(), f"the {role} {code.label}", threading.Lock()
        self.label, self._pixels = code.label, _PIXELS_AT_ONCE

    def in_parts(self, images: Sequence[Tensor], run: Callable[[Sequence[Tensor]], Result]) -> list[Result]:
        """Give `run` a limited number of pixels at a time. The limit is halved for good when memory runs out."""
        results, sizes = [], np.array([image.shape[0] * image.shape[1] for image in images])
        while len(images):
            count = max(int(np.searchsorted(sizes.cumsum(), self._pixels, "right")), 1)
            try:
                results.append(run(images[:count]))
                images, sizes = images[count:], sizes[count:]
                continue
            except (ValueError, MemoryError) as error:
                cause = error.__cause__ or error
                if count == 1 or not (isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause))):
                    raise
                del cause  # its traceback holds the tensors
            self._pixels = int(sizes[:count].sum()) // 2
            torch.cuda.empty_cache()
        return results

    def __call__(self, images: Iterable[Tensor]) -> Any:
        copies = [image.cpu().numpy().copy() for image in images]  # it may draw on them
        try:
            with self._turn, torch.no_grad():
                result = self.function(copies)
                return list(result) if hasattr(result, "__next__") else result
        except (Exception, SystemExit) as error:
            raise ValueError(f"{self.name} raised {cause_of(error)}") from error


class CallableDetector(Detector):
    """Gives the callable a list of `[H, W, 3]` uint8 RGB arrays, and takes a result of any usual kind for each.

    Every class that it returns is kept unless `classes` chooses, since its author has chosen already.
    """

    needs_full_frames = True

    def __init__(self, code: Code, classes: Wanted | None = None, class_names: Mapping[int, str] | None = None) -> None:
        self._call, self._wanted = _Caller(code, "detector"), None if classes is None or ALL in classes else classes
        owner = getattr(self._call.function, "__self__", self._call.function)
        libraries = {kind.__module__.partition(".")[0] for kind in type(owner).__mro__}
        self._takes_bgr = "ultralytics" in libraries
        stated = (getattr(own, name, None) for own in (self._call.function, owner) for name in ("class_names", "names"))
        names = class_names or next((own for own in stated if isinstance(own, Mapping | list | tuple)), {})
        self.class_names: dict[int, str] = numbered_names(names)
        if "rfdetr" in libraries and not class_names and self.class_names == COCO_NAMES:
            self.class_names = dict(COCO91_NAMES)  # it lists 80 names, but gives COCO's own numbers
        self._all_named, self._warned = bool(self.class_names), False
        self._named_by_user, self._cuts = bool(class_names), CutFinder()
        if self._all_named:
            resolve_classes(self._wanted, self.class_names)  # a misspelt one is refused before any video is read
        self.advice = f"{self._call.name} returned no box with a score above the setting min_score"

    def describe(self) -> str:
        return self._call.label

    def __call__(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB -> for each `[M, 6]` x1, y1, x2, y2, score, class, on the CPU."""
        return [torch.from_numpy(seen.detections) for seen in self.observe(frames, min_score)]

    def detect(self, frames: Sequence[FrameInput], min_score: float) -> list[Observation]:
        return self.observe([frame.on_cpu() for frame in frames], min_score)

    def observe(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Observation]:
        """Find what frames `[H, W, 3]` uint8 RGB show, with any keypoints, corners and masks."""
        return [seen for part in self._call.in_parts(frames, lambda own: self._detect(own, min_score)) for seen in part]

    def _detect(self, frames: Sequence[Tensor], min_score: float) -> list[Observation]:
        results = self._call(frame.flip(2) if self._takes_bgr else frame for frame in frames)
        if len(frames) == 1 and hasattr(results, "xyxy") and hasattr(results, "confidence"):
            results = [results]  # earlier releases of RF-DETR unwrap a list of one
        listed = isinstance(results, Sequence) or getattr(results, "ndim", 0) == 3
        if not listed or len(results) != len(frames):
            given = f"{len(results)} results" if listed else f"one {type(results).__name__}"
            raise ValueError(
                f"{self._call.name} must return a list with a result for each frame, "
                f"but gave {given} for a list of {len(frames)}"
            )
        try:
            found = [self._seen(result, frame, min_score) for result, frame in zip(results, frames, strict=True)]
        except ValueError as error:
            raise ValueError(f"the result of {self._call.name}: {error}") from None
        if self._wanted is not None:
            wanted, named = ", ".join(map(str, self._wanted)), ", ".join(list(self.class_names.values())[:12])
            self.advice = f"--classes keeps only {wanted} of what {self._call.name} returns"
            self.advice += f", and it named {named}" if named else ""
        return found

    def _seen(self, result: Any, frame: Tensor, min_score: float) -> Observation:
        rows = self._rows(result)
        if cut := self._cuts.add(rows[:, Detected.SCORE]):
            warn_of_cut(self._call.name, cut, min_score, "call its model")
        kept = ~(rows[:, Detected.SCORE] < min_score)
        if self._wanted is not None and len(rows):
            kept &= np.isin(rows[:, Detected.LABEL], self._kept(self._wanted, rows))
        return Observation(rows[kept], extras_of(result, kept, (frame.shape[0], frame.shape[1])))

    def _learn_names(self, columns: Columns) -> None:
        """The results' names count for more than the callable's, which may be in another numbering."""
        known = {number: plain_name(self.class_names.get(number, name)) for number, name in columns.names.items()}
        stated = {number: plain_name(name) for number, name in columns.names.items()}
        if not self._named_by_user and (known != stated or self._is_coco91(stated)):
            self._all_named = self._is_coco91(stated)
            self.class_names = dict(COCO91_NAMES) if self._all_named else {}
        self.class_names.update({at: name for at, name in columns.names.items() if at not in self.class_names})
        self._all_named |= columns.all_named

    def _is_coco91(self, stated: Mapping[int, str]) -> bool:
        return bool(stated) and self.class_names == COCO_NAMES and stated.items() <= COCO91_NAMES.items()

    def _rows(self, result: Any) -> np.ndarray:
        columns = columns_of(result, self.class_names)
        rows = np.zeros((0, 6)) if result is None else _joined(columns) if columns else numbers_of(result, "detections")
        if rows.ndim and not len(rows):
            return np.zeros((0, 6))
        if rows.ndim != 2 or rows.shape[1] not in (5, 6):
            raise ValueError(
                "detections must have shape [M, 5] (x1, y1, x2, y2, score) or [M, 6] (and class), "
                f"not {list(rows.shape)}"
            )
        if columns:
            self._learn_names(columns)
        if rows.shape[1] == 5:
            rows = np.pad(rows, ((0, 0), (0, 1)))
        elif ((labels := rows[np.isfinite(rows[:, Detected.LABEL]), Detected.LABEL]) != labels.round()).any():
            raise ValueError(
                f"classes are whole numbers, unlike {labels[labels != labels.round()][0]:g}; "
                "the columns are x1, y1, x2, y2, score, class"
            )
        return rows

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
    parts = [numbers_of(columns.boxes, "boxes")]
    if parts[0].ndim != 2 or parts[0].shape[1] != 4:
        raise ValueError(f"boxes must have shape [M, 4], not {list(parts[0].shape)}")
    for what, given in (("scores", columns.scores), ("labels", columns.labels)):
        if given is not None:
            parts.append(numbers_of(given, what))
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
        features = [part for batch in batches for part in self._call.in_parts(batch, self._embed)]
        return unit_rows(features, [len(own) for own in boxes], self.dim)

    def _embed(self, crops: Sequence[Tensor]) -> np.ndarray:
        features = numbers_of(self._call(crops), f"the result of {self._call.name}")
        wrong_length = features.ndim == 2 and (not features.shape[1] or self.dim not in (0, features.shape[1]))
        if features.ndim != 2 or len(features) != len(crops) or wrong_length:
            raise ValueError(
                f"{self._call.name} must return [{len(crops)}, {self.dim or 'D'}], a row for each crop, "
                f"not {list(features.shape)}"
            )
        return features

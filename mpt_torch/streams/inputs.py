"""One stream's detections in the forms that callers bring, and its tracks in the same form."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mpt_torch.batch.clips import MAX_DETECTIONS
from mpt_torch.tracking.columns import Detected, Reported
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.settings import Settings

Numbers = np.ndarray | Tensor
"""An array, or a tensor that is not on the CPU."""

ByName = Mapping[Any, Any] | None
_NO_ROWS = np.zeros((0, 6), np.float32)
_WORTH_A_LOOK = 32  # detections; fewer cost the step less than dropping the faint ones costs the host


class TickInputs(NamedTuple):
    """A tick's inputs, each by stream name. Every stream in the tick has `rows`."""

    rows: dict[Any, Numbers]  # [M, 5 or 6]
    embeddings: dict[Any, Numbers]  # [M, D]
    warps: dict[Any, Numbers]  # [2 or 3, 3]
    predictions: dict[Any, Numbers]  # [M, 7]
    embedding_dim: int | None


def read_tick(
    settings: Settings, dim: int | None, detections: Any, times: ByName, embeddings: ByName, warps: ByName
) -> TickInputs:
    """Check the arguments of `MultiStreamTracker.update`. `dim` is the length of the embeddings so far."""
    if not isinstance(detections, dict | Mapping):
        raise TypeError(f"detections must be a dict by stream name, not {type(detections).__name__}")
    for what, given in (("times", times), ("embeddings", embeddings), ("warps", warps)):
        if given is not None and not isinstance(given, dict | Mapping):
            raise TypeError(f"{what} must be a dict by stream name, not {type(given).__name__}")
        if given and (stray := given.keys() - detections.keys()):
            raise ValueError(f"{what} has stream {stray.pop()!r}, which is not in detections")
    rows: dict[Hashable, Any] = {}
    features, predictions = {}, {}
    for name, given in detections.items():
        count = len(rows.setdefault(name, _read_rows(given, name)))
        own = embeddings.get(name) if embeddings else None
        if isinstance(given, Detections):
            own = given.embeddings if own is None else own
            if settings.reads_predictions:
                predictions[name] = _read_predictions(given, count, name)
        if own is not None and settings.appearance_distance != "none" and (count or len(own)):
            features[name] = own = _read_embeddings(own, count, name)
            if own.shape[1] != (dim := dim or own.shape[1]):
                raise ValueError(f"stream {name!r}: embeddings must have length {dim}, not {own.shape[1]}")
    motions = {name: _read_warp(warp, name) for name, warp in warps.items() if warp is not None} if warps else {}
    return TickInputs(rows, features, motions, predictions, dim)


def _as_numbers(value: Any, what: str, name: Hashable) -> Numbers:
    """Anything that holds real numbers. What is on an accelerator stays there."""
    if isinstance(value, Tensor):
        if value.requires_grad or value.dtype != torch.float32:
            value = value.detach().float()
        return value.numpy() if value.is_cpu else value
    try:
        if (array := np.asarray(value)).dtype.kind in "fiu":
            return array
    except (ValueError, TypeError, RuntimeError):
        pass
    raise TypeError(f"stream {name!r}: {what} must be an array or tensor of numbers, not {repr(value)[:60]}")


def _is_supervision(value: Any) -> bool:
    module = sys.modules.get("supervision")  # whoever has its detections has imported it
    return module is not None and isinstance(value, module.Detections)


def _read_rows(detections: Any, name: Hashable) -> Numbers:
    """`[M, 5 or 6]` x1, y1, x2, y2, score and perhaps the label."""
    if detections is None:
        return _NO_ROWS
    if isinstance(detections, np.ndarray | Tensor):
        rows = _as_numbers(detections, "detections", name)
    elif isinstance(detections, Detections):
        rows = _joined(name, detections.boxes, detections.scores, detections.labels, detections.valid)
    else:
        rows = _read_result(detections, name)
    if rows.ndim != 2 or rows.shape[1] not in (5, 6):
        if rows.ndim and len(rows) == 0:
            return _NO_ROWS
        raise ValueError(
            f"stream {name!r}: detections must have shape [M, 5] (x1, y1, x2, y2, score) or [M, 6] (and class), "
            f"not {list(rows.shape)}"
        )
    if len(rows) > MAX_DETECTIONS:
        raise ValueError(f"stream {name!r} has {len(rows)} detections in a frame; the limit is {MAX_DETECTIONS}")
    return rows


def _read_result(result: Any, name: Hashable) -> Numbers:
    """What a detection library gave, or else nested lists."""
    from mpt_torch.vision.external.results import columns_of

    try:
        columns = columns_of(result)
    except ValueError as error:
        raise ValueError(f"stream {name!r}: {error}") from None
    if columns is not None:
        return _joined(name, columns.boxes, columns.scores, columns.labels, None)
    if isinstance(result, list) and len(result) == 1 and (isinstance(result[0], dict) or hasattr(result[0], "boxes")):
        return _read_result(result[0], name)  # libraries give a list even for one image
    return _as_numbers(result, "detections", name)


def _joined(name: Hashable, boxes: Any, scores: Any, labels: Any, valid: Any) -> Numbers:
    boxes = _as_numbers(boxes, "boxes", name)
    if valid is not None:
        raise ValueError(f"stream {name!r}: `valid` is for padded batches; pass only the stream's real detections")
    if boxes.ndim != 2 or boxes.shape[1] != 4:
        raise ValueError(f"stream {name!r}: boxes must have shape [M, 4], not {list(boxes.shape)}")
    columns = [boxes, _column(scores, "scores", (len(boxes),), name)]
    return _side_by_side(columns if labels is None else [*columns, _column(labels, "labels", (len(boxes),), name)])


def _read_predictions(detections: Detections, count: int, name: Hashable) -> Numbers:
    columns = []
    for what, shape in (("displacements", (count, 2)), ("tracked_boxes", (count, 4)), ("adjacent_iou", (count,))):
        value = getattr(detections, what)
        columns.append(_column(np.full(shape, np.nan) if value is None else value, what, shape, name))
    return _side_by_side(columns)


def _column(value: Any, what: str, shape: tuple[int, ...], name: Hashable) -> Numbers:
    if (column := _as_numbers(value, what, name)).shape != shape:
        raise ValueError(f"stream {name!r}: {what} must have shape {list(shape)}, not {list(column.shape)}")
    return column[:, None] if column.ndim == 1 else column


def _side_by_side(columns: list[Any]) -> Numbers:
    if device := next((column.device for column in columns if isinstance(column, Tensor)), None):
        return torch.cat([torch.as_tensor(column, dtype=torch.float32, device=device) for column in columns], 1)
    return np.concatenate(columns, 1)


def _read_embeddings(embeddings: Any, count: int, name: Hashable) -> Numbers:
    """`[count, D]`."""
    embeddings = _as_numbers(embeddings, "embeddings", name)
    if embeddings.ndim != 2 or len(embeddings) != count or embeddings.shape[1] == 0:
        raise ValueError(
            f"stream {name!r}: embeddings must have shape [{count}, D], a row for each detection, "
            f"not {list(embeddings.shape)}"
        )
    return embeddings


def _read_warp(warp: Any, name: Hashable) -> Numbers:
    """`[3, 3]`, or an affine `[2, 3]`."""
    if (warp := _as_numbers(warp, "the warp", name)).shape not in ((3, 3), (2, 3)):
        raise ValueError(f"stream {name!r}: the warp must have shape [3, 3] or [2, 3], not {list(warp.shape)}")
    return warp


def pack(parts: Mapping[int, Numbers], shape: tuple[int, int, int], device: torch.device, blank: Any = None) -> Tensor:
    """float32 `[B, M, C]` with each part in the top left of its row, and `blank` `[M, C]`, or zeros, elsewhere."""
    tensors = {row: part for row, part in parts.items() if isinstance(part, Tensor)}
    if tensors and len(tensors) == len(parts) and blank is None:
        packed = torch.zeros(shape, dtype=torch.float32, device=device)
    else:
        host = np.zeros(shape, np.float32)
        if blank is not None:
            host[:] = blank
        for row, part in parts.items():
            if row not in tensors:
                host[row, : part.shape[0], : part.shape[1]] = part
        packed = torch.from_numpy(host).to(device)
    if tensors:  # in one scatter, not a kernel for each stream
        places = np.concatenate([row * shape[1] + np.arange(len(part)) for row, part in tensors.items()])
        whole = [t if t.shape[1] == shape[2] else pad(t, (0, shape[2] - t.shape[1])) for t in tensors.values()]
        packed.view(-1, shape[2])[torch.from_numpy(places).to(device)] = torch.cat([t.to(device) for t in whole])
    return packed


def in_kind(tracks: np.ndarray, detections: Any) -> Any:
    """`tracks` `[K, 8]` as the kind of thing that `detections` is."""
    if isinstance(detections, np.ndarray):
        return tracks
    if isinstance(detections.boxes if isinstance(detections, Detections) else detections, Tensor):
        return torch.from_numpy(tracks)
    if _is_supervision(detections):
        tracked = detections[tracks[:, Reported.INDEX].astype(np.int64)]
        # An empty selection may be the caller's own object.
        return type(tracked)(**{**vars(tracked), "tracker_id": tracks[:, Reported.ID].astype(np.int64)})
    return tracks


def drop_faint(given: TickInputs, name: Hashable, settings: Settings) -> np.ndarray | None:
    """Take one stream's faint rows out of `given`. Gives the indices `[K]` of those that stay, if any has gone."""
    rows = given.rows[name]
    if len(rows) <= _WORTH_A_LOOK or not isinstance(rows, np.ndarray):
        return None
    with np.errstate(over="ignore"):
        scores = settings.rescaled(rows[:, Detected.SCORE])
    # A negative score or NaN stays, for the step to report. Revisions name detections of earlier frames.
    kept = np.flatnonzero(~((scores >= 0) & (scores < np.float32(settings.min_score))))
    if len(kept) == len(rows) or settings.postpones:
        return None
    for part in (given.rows, given.embeddings, given.predictions):
        if name in part:
            part[name] = part[name][kept]
    return kept

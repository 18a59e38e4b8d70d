"""One stream's detections in the forms that callers bring, and its tracks in the same form."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mpt_torch.runtime.clips import MAX_DETECTIONS
from mpt_torch.runtime.packed import ID, INDEX
from mpt_torch.tracking.detections import Detections

Numbers = np.ndarray | Tensor
"""An array, or a tensor that is not on the CPU."""

_NO_ROWS = np.zeros((0, 6), np.float32)


def as_numbers(value: Any, what: str, name: Hashable) -> Numbers:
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


def read_rows(detections: Any, name: Hashable) -> Numbers:
    """`[M, 5 or 6]` x1, y1, x2, y2, score and perhaps the label."""
    if detections is None:
        return _NO_ROWS
    if isinstance(detections, Detections):
        rows = _joined(name, detections.boxes, detections.scores, detections.labels, detections.valid)
    elif _is_supervision(detections):
        scores = np.ones(len(detections)) if detections.confidence is None else detections.confidence
        rows = _joined(name, detections.xyxy, scores, detections.class_id, None)
    else:
        rows = as_numbers(detections, "detections", name)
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


def _joined(name: Hashable, boxes: Any, scores: Any, labels: Any, valid: Any) -> Numbers:
    boxes = as_numbers(boxes, "boxes", name)
    if valid is not None:
        raise ValueError(f"stream {name!r}: `valid` is for padded batches; pass only the stream's real detections")
    if boxes.ndim != 2 or boxes.shape[1] != 4:
        raise ValueError(f"stream {name!r}: boxes must have shape [M, 4], not {list(boxes.shape)}")
    columns: list[Any] = [boxes]
    for what, column in (("scores", scores), ("labels", labels))[: 1 if labels is None else 2]:
        if (column := as_numbers(column, what, name)).shape != boxes.shape[:1]:
            raise ValueError(f"stream {name!r}: {what} must have shape [{len(boxes)}], not {list(column.shape)}")
        columns.append(column[:, None])
    if device := next((column.device for column in columns if isinstance(column, Tensor)), None):
        return torch.cat([torch.as_tensor(column, dtype=torch.float32, device=device) for column in columns], 1)
    return np.concatenate(columns, 1)


def read_embeddings(embeddings: Any, count: int, name: Hashable) -> Numbers:
    """`[count, D]`."""
    embeddings = as_numbers(embeddings, "embeddings", name)
    if embeddings.ndim != 2 or len(embeddings) != count or embeddings.shape[1] == 0:
        raise ValueError(
            f"stream {name!r}: embeddings must have shape [{count}, D], a row for each detection, "
            f"not {list(embeddings.shape)}"
        )
    return embeddings


def read_warp(warp: Any, name: Hashable) -> Numbers:
    """`[3, 3]`, or an affine `[2, 3]`."""
    if (warp := as_numbers(warp, "the warp", name)).shape not in ((3, 3), (2, 3)):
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
        tracked = detections[tracks[:, INDEX].astype(np.int64)]
        # An empty selection may be the caller's own object.
        return type(tracked)(**{**vars(tracked), "tracker_id": tracks[:, ID].astype(np.int64)})
    return tracks

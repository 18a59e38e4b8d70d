"""CenterTrack++'s distances, which compare a track with where a network says that a detection came from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops import boxes as geometry
from mpt_torch.ops.warps import usable_or_identity, warp_points
from mpt_torch.tracking.detections import MAX_COORDINATE, Observed, well_formed
from mpt_torch.tracking.settings import Settings

_BARRED = 1e6  # beyond any limit; inf would turn the limit's gradient into NaN


class Origins(NamedTuple):
    """Where each detection was a frame ago, carried by the camera warp as the tracks are."""

    shifted: Tensor  # [B, 4, M] its own box, moved by its displacement
    tracked: Tensor  # [B, 4, M] its tracked box, or else `shifted`
    overlap: Tensor | None  # [B, M] the predicted IoU between its boxes in the two frames; NaN where there is none


def origins(seen: Observed, warp: Tensor | None) -> Origins:
    """A prediction that is missing or malformed falls back on the detection's own box."""
    given, shifted = seen.given, seen.boxes
    if given.displacements is not None:
        shift = given.displacements.to(shifted.dtype).transpose(1, 2)
        sound = (seen.usable & (shift.abs() < MAX_COORDINATE).all(1))[:, None]
        shifted = torch.where(sound, _carried(shifted + torch.where(sound, shift, 0).repeat(1, 2, 1), warp), shifted)
    tracked = shifted
    if given.tracked_boxes is not None:
        tracked = given.tracked_boxes.to(shifted.dtype).transpose(1, 2)
        sound = (seen.usable & well_formed(tracked))[:, None]
        tracked = torch.where(sound, _carried(torch.where(sound, tracked, shifted), warp), shifted)
    overlap = given.adjacent_iou
    if overlap is not None:
        overlap = torch.where(overlap.abs() < math.inf, overlap.to(shifted.dtype), math.nan)
    return Origins(shifted, tracked, overlap)


def _carried(boxes: Tensor, warp: Tensor | None) -> Tensor:
    if warp is None:
        return boxes
    centre, *axes = warp_points(usable_or_identity(warp.to(boxes.dtype)), (boxes[:, :2] + boxes[:, 2:]) * 0.5)
    half = (boxes[:, 2:] - boxes[:, :2]) * 0.5 * torch.stack([(axis * axis).sum(1).sqrt() for axis in axes], 1)
    return torch.cat([centre - half, centre + half], 1)


def _area(boxes: Tensor) -> Tensor:
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])


def tracked_distance(settings: Settings, name: str, tracks: Tensor, origin: Origins) -> Tensor:
    """`[B, N, M]` from `tracks` `[B, 4, N]`: under 1 for the pairs that the paper allows.

    Squared pixels are divided by the detection's area, which keeps the order in which a detection prefers tracks.
    """
    if name == "tracked_iou":
        distance = 1 - geometry.iou(*geometry.all_pairs(tracks, origin.tracked))
        if origin.overlap is None or settings.adjacent_gate == "none":
            return distance
        limit = origin.overlap if settings.adjacent_gate == "distance" else 1 - origin.overlap
        return torch.where(distance > limit[:, None], _BARRED, distance)
    track, detection = geometry.all_pairs(tracks, origin.shifted)
    offset, area = geometry.squared_offset(track, detection), _area(detection).clamp(min=1e-12)
    too_far = offset > torch.minimum(_area(track), area)
    if name == "displacement":
        return torch.where(too_far, _BARRED, offset / area)
    by_overlap = tracked_distance(settings, "tracked_iou", tracks, origin)
    return torch.where(too_far | (by_overlap > 1), _BARRED, (offset + by_overlap) / (area + 1))

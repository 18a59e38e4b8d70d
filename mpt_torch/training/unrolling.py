"""Tracking a batch of labelled clips with gradients, and the losses on the result."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from mpt_torch.ops.boxes import generalized_iou
from mpt_torch.tracking.tracker import Tracker
from mpt_torch.training import distributed
from mpt_torch.training.clips import LabelledClip
from mpt_torch.training.losses import association_loss, follow_identities, right_choices, soft_matching

_CELL = 8  # pixels of a pair in the picture


class Unrolled(NamedTuple):
    """The F = T * B steps of a batch of clips."""

    affinity: Tensor  # [F, N, M]
    owners: Tensor  # [F, N] before the step
    identities: Tensor  # [F, M]
    box_errors: Tensor  # [K] 1 - GIoU of each output box that has a true one

    def losses(self) -> tuple[Tensor, Tensor]:
        """The association loss and the box loss, as this process's part of the means over all."""
        association = association_loss(self.affinity, self.owners, self.identities, reduction="none")
        counts = torch.stack([self.affinity.isfinite().any(1).sum(), association.new_tensor(len(self.box_errors))])
        counts = distributed.average(counts).clamp(min=1 / distributed.count())
        return association.sum() / counts[0], self.box_errors.sum() / counts[1]

    def picture(self) -> Tensor:
        """`[3, H, W]`: the worst step's soft matching, tracks down and detections across, with the unmatched bin last.

        Green is probability in the right place, red in a wrong one, and blue is what a right place lacks.
        """
        worst = association_loss(self.affinity, self.owners, self.identities, reduction="none").sum(1).argmax()
        affinity, owners, identities = (part[worst, None] for part in self[:3])
        right, matching = right_choices(affinity, owners, identities)[0], soft_matching(affinity)[0, :, :-1].exp()
        lacking = right * (1 - (matching * right).sum(0))
        shown = pad(affinity[0].isfinite(), (0, 0, 0, 1), value=True)
        image = torch.stack([matching * ~right, matching * right, lacking])[:, shown.any(1)].clamp(0, 1)
        if shown[:-1].any():  # leave the padding out
            image = image[:, :, shown[:-1].any(0)]
        return interpolate(image[None], scale_factor=_CELL)[0]


def unroll(tracker: Tracker, clips: LabelledClip) -> Unrolled:
    """Track a batch of clips from an empty state."""
    width = max(int(clips.valid.sum(2).max()), 1)  # the data set pads to its largest crowd
    clips = LabelledClip._make([*(field[:, :, :width] for field in clips[:7]), *clips[7:]])
    state = tracker.init_state(len(clips.valid), capacity=width, device=clips.valid.device)
    owners = torch.full_like(state.ids, -1)
    streams = torch.arange(len(owners), device=owners.device)[:, None]
    affinities, all_owners, errors = [], [], []
    for step, identities in enumerate(clips.identities.unbind(1)):
        arguments = (clips.detections(step), clips.warps[:, step], clips.dt[:, step])
        after, tracks = tracker(state, *arguments, return_affinity=True)
        if missing := int(tracks.overflow.max()):
            after, tracks = tracker(state.resize(state.capacity + missing + 8), *arguments, return_affinity=True)
            owners = pad(owners, (0, after.capacity - state.capacity), value=-1)
        affinities.append(tracks.affinity)
        all_owners.append(owners)
        state, owners = after, follow_identities(owners, tracks, identities)
        known = tracks.valid & (owners >= 0)
        true_boxes = clips.true_boxes[streams, step, tracks.detection_index]
        errors.append(1 - generalized_iou(tracks.boxes[known], true_boxes[known]))
    return Unrolled(
        torch.cat([pad(part, (0, 0, 0, state.capacity - part.shape[1]), value=-math.inf) for part in affinities]),
        torch.cat([pad(part, (0, state.capacity - part.shape[1]), value=-1) for part in all_owners]),
        clips.identities.transpose(0, 1).flatten(0, 1),
        torch.cat(errors),
    )

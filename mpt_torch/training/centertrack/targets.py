"""What the network is shown of the previous frame's people, and what it should answer."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.vision.centertrack.coding import centres_and_sizes, draw_peaks, encode
from mpt_torch.vision.centertrack.network import STRIDE

_MIN_INSIDE = 0.3  # of a box's area; a person cut off further than this is neither target nor background
_FALSE_SPREAD = 0.3  # how far a false peak lies from its person, as a share of the box


class People(NamedTuple):
    """The labels of one crop."""

    ids: Tensor  # [K]
    boxes: Tensor  # [K, 4] whole, also where they reach beyond the picture
    inside: Tensor  # [K, 4] the parts in the picture
    learnt: Tensor  # [K] False for those to ignore

    @classmethod
    def within(cls, window: Tensor, ids: Tensor, boxes: Tensor, learnt: Tensor) -> "People":
        """The people of a picture that fills `window` `[4]`."""
        inside = boxes.clamp(window[:2].tile(2), window[2:].tile(2))
        share = centres_and_sizes(inside)[1].prod(1) / centres_and_sizes(boxes)[1].prod(1)
        return cls(ids, boxes, inside, learnt & (share >= _MIN_INSIDE))


@dataclass(frozen=True)
class PriorNoise:
    """The errors of a detector, put into the prior heatmap so that the network learns not to rely on it.

    `jitter` is a peak's standard deviation as a share of its box; the other two are chances for each person.
    """

    jitter: float = 0.05
    false_positives: float = 0.1
    false_negatives: float = 0.4

    def __post_init__(self) -> None:
        for field in fields(self):
            if not 0 <= (value := getattr(self, field.name)) <= 1:
                raise ValueError(f"--{field.name.replace('_', '-')} must be from 0 to 1, not {value}")


def prior_heatmap(people: People, noise: PriorNoise, height: int, width: int) -> Tensor:
    """`[height, width]`, at the input's resolution."""
    centres, sizes = centres_and_sizes(people.inside[people.learnt])
    kept, false = torch.rand(len(sizes)) >= noise.false_negatives, torch.rand(len(sizes)) < noise.false_positives
    true_peaks = centres + noise.jitter * sizes * torch.randn_like(sizes)
    false_peaks = centres + _FALSE_SPREAD * sizes * torch.randn_like(sizes)
    peaks = torch.cat([true_peaks[kept], false_peaks[false]])
    return draw_peaks(peaks, torch.cat([sizes[kept], sizes[false]]), height, width)


def make_targets(people: People, before: People, height: int, width: int) -> dict[str, Tensor]:
    """The answers for a crop of `height` and `width` pixels, which has h x w cells and K people to learn.

    They are `heatmap` `[h, w]`, `ignored` `[h, w]`, `cells` `[K, 2]`, `found` `[K]` all True, `tracked` `[K]` for those
    who are in the previous frame too, and each head's `[K, channels]`.
    """
    ids, boxes, inside, _ = (part[people.learnt] for part in people)
    # The peak is on the part in the picture, and the offset leads from there to the whole box's centre.
    centres, sizes = centres_and_sizes(inside / STRIDE)
    cells = centres.floor().long()
    ignored = torch.zeros(height // STRIDE, width // STRIDE, dtype=torch.bool)
    for x1, y1, x2, y2 in (people.inside[~people.learnt] / STRIDE).tolist():
        if x2 > x1 and y2 > y1:
            ignored[int(y1) : int(y2) + 1, int(x1) : int(x2) + 1] = True

    rows, old_rows = (ids[:, None] == before.ids).nonzero(as_tuple=True)
    previous, tracked = boxes.clone(), torch.zeros(len(ids), dtype=torch.bool)
    previous[rows], tracked[rows] = before.boxes[old_rows], True
    maps = {"heatmap": draw_peaks(centres, sizes, *ignored.shape), "ignored": ignored}
    lists = {"cells": cells, "found": torch.ones_like(tracked), "tracked": tracked}
    return maps | lists | encode(cells, boxes, previous)

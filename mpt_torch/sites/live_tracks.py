"""What is remembered of the cameras' live tracks, in one table for all cameras."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass
class LiveTracks:
    """N tracks. A round is one pass of grouping them; between rounds their boxes are only added up."""

    cameras: Tensor  # [N] int64
    own_ids: Tensor  # [N] int64, the camera's
    ids: Tensor  # [N] int64, the shared one; 0 before the track's first round
    labels: Tensor  # [N] int64
    boxes: Tensor  # [N, 4] the latest
    seen: Tensor  # [N] the time of that box
    sums: Tensor  # [N, 6] of the boxes since the last round, of their times, and their number
    feet: Tensor  # [N, 10] as `Foot`, from the last round that had a box
    placed: Tensor  # [N] the time for which those hold
    age: Tensor  # [N] the seconds that the rounds have followed it
    tenure: Tensor  # [N] how surely it still follows the object that its shared id stands for
    looks: Tensor  # [N, D] a fading sum of its embeddings
    evidence: Tensor  # [N, N] the log odds that two tracks follow one object

    @classmethod
    def blank(cls, count: int, dim: int, device: torch.device) -> "LiveTracks":
        """Make `count` rows of zeros, with embeddings of length `dim`."""
        whole = [torch.zeros(count, dtype=torch.int64, device=device) for _ in range(4)]
        shapes = [(4,), (), (6,), (10,), (), (), ()]
        real = [torch.zeros(count, *shape, dtype=torch.float64, device=device) for shape in shapes]
        wide = [torch.zeros(count, width, device=device) for width in (dim, count)]
        return cls(*whole, *real, *wide)

    def __len__(self) -> int:
        return len(self.ids)

    def grow(self, count: int) -> None:
        """Append `count` rows of zeros."""
        for field in fields(self):
            column = getattr(self, field.name)
            margins = (0, count) * 2 if field.name == "evidence" else (0, 0) * (column.ndim - 1) + (0, count)
            setattr(self, field.name, pad(column, margins))

    def keep(self, kept: Tensor) -> list[int]:
        """Drop the rows that are not `kept` `[N]`, and give the shared ids that end with them."""
        gone, rows = self.ids[~kept], kept.nonzero()[:, 0]
        if not len(gone):
            return []
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[rows])
        self.evidence = self.evidence[:, rows]
        return gone[~torch.isin(gone, self.ids)].unique().tolist()

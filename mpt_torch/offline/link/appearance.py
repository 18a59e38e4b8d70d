"""What the embeddings say of a link, weighed by how well they tell this video's people apart."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import SOURCE

MAX_LOG_ODDS = 5.0  # either way; a crop may show whoever stands in front
_LOOK_MEMORY = 1.0  # seconds
_PROBES = 128
_CHUNK = 2048  # links scored at once


class Appearance:
    """The `embeddings` `[detections, D]` along `paths`. Only the rows that are asked for are read."""

    def __init__(self, paths: Paths, embeddings: np.ndarray) -> None:
        self.paths, self.embeddings = paths, embeddings
        self.slope = self.middle = 0.0
        # A track before and after a row shows one person; two tracks nearly always show two.
        at = np.flatnonzero(~paths.breaks)
        at = at[:: len(at) // _PROBES + 1]
        before, after = self._mean(at, -1), self._mean(at + 1, 1)
        similarity = (before @ after.T).numpy()
        known = (before.any(1)[:, None] & after.any(1)).numpy()
        same = similarity.diagonal()[known.diagonal()]
        other = similarity[known & (paths.track[at, None] != paths.track[at])]
        if len(same) and len(other) and (distance := np.median(same) - np.median(other)) > 1e-3:
            # The log odds of two normal distributions of one width.
            self.middle = float(np.median(same) - distance / 2)
            self.slope = float(distance / max((same.var() + other.var()) / 2, (distance / 4) ** 2))

    def _mean(self, at: np.ndarray, direction: int) -> Tensor:
        """`[N, D]` unit mean embeddings of the rows before (-1) or after (1) the rows `at`; zero for none."""
        near, _, weights = self.paths.context(at, direction, _LOOK_MEMORY)
        source = self.paths.rows[:, SOURCE][near].astype(np.int64)
        needed, bags = np.unique(source.clip(0), return_inverse=True)
        features = torch.from_numpy(np.asarray(self.embeddings[needed], self._dtype)).float()
        features = normalize(features).nan_to_num(0, 0, 0)
        shares = torch.from_numpy((weights * (source >= 0)).T).float().contiguous()
        indices = torch.from_numpy(bags.reshape(near.shape).T).contiguous()
        return normalize(embedding_bag(indices, features, mode="sum", per_sample_weights=shares))

    @property
    def _dtype(self) -> type:
        return np.float16 if self.embeddings.dtype == np.float16 else np.float32  # PyTorch widens halves far quicker

    def log_odds(self, last: np.ndarray, first: np.ndarray) -> np.ndarray:
        """`[P]` for one person against two, up to the rows `last` `[P]` and from the rows `first` `[P]` on."""
        odds = np.zeros(len(last))
        for start in range(0, len(last) if self.slope else 0, _CHUNK):
            part = slice(start, start + _CHUNK)
            (ends, end), (starts, begin) = (np.unique(rows[part], return_inverse=True) for rows in (last, first))
            before, after = self._mean(ends, -1), self._mean(starts, 1)
            known = before.any(1).numpy()[end] & after.any(1).numpy()[begin]
            odds[part] = known * ((before @ after.T).numpy()[end, begin] - self.middle) * self.slope
        return odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)

"""What the embeddings say of a link, weighed by how well they tell this video's people apart."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import SOURCE

LOOK_FEATURES = 5
_LOOK_MEMORY = 1.0  # seconds
_PROBES = 128
_CHUNK = 2048  # links or rows read at once
_USUAL_DISTANCE = 0.4  # between the similarities of one person and of two, where a video shows only one track
_TELLING = 3.0  # deviations between those two, from which looks alone can part a track
_UNLIKE = 0.2  # the likeness under which they do
_ENOUGH = 3  # embeddings on each side for that


class Appearance:
    """The `embeddings` `[detections, D]` of a video, gauged on the tracker's `paths`.

    A likeness is 1 at the usual similarity of one person, and 0 at that of two.
    """

    def __init__(self, paths: Paths, embeddings: np.ndarray) -> None:
        self.embeddings = embeddings
        self.other = self.distance = self.separation = 0.0
        # A track before and after a row shows one person; two tracks nearly always show two.
        at = np.flatnonzero(~paths.breaks)
        at = at[:: len(at) // _PROBES + 1]
        (before, _), (after, _) = self._mean(paths, at, -1), self._mean(paths, at + 1, 1)
        similarity = (before @ after.T).numpy()
        known = (before.any(1)[:, None] & after.any(1)).numpy()
        same = similarity.diagonal()[known.diagonal()]
        other = similarity[known & (paths.track[at, None] != paths.track[at])]
        if len(same):
            other = other if len(other) else same - _USUAL_DISTANCE
            self.other, self.distance = float(np.median(other)), float(np.median(same) - np.median(other))
            deviation = np.hypot(*(np.median(np.abs(own - np.median(own))) for own in (same, other)))
            self.separation = self.distance / max(float(deviation), self.distance / 8) if self.distance > 1e-3 else 0

    def _read(self, sources: np.ndarray) -> Tensor:
        """`[N, D]` the unit embeddings of the detections `sources`; zero for none."""
        kind = np.float16 if self.embeddings.dtype == np.float16 else np.float32  # PyTorch widens halves far quicker
        return normalize(torch.from_numpy(np.asarray(self.embeddings[sources], kind)).float()).nan_to_num(0, 0, 0)

    def _mean(self, paths: Paths, at: np.ndarray, direction: int) -> tuple[Tensor, np.ndarray]:
        """`[N, D]` the unit mean of the embeddings before (-1) or after (1) the rows `at`, and `[N]` their number."""
        near, weights = paths.context(at, direction, _LOOK_MEMORY)
        source = paths.rows[:, SOURCE][near].astype(np.int64)
        needed, bags = np.unique(source.clip(0), return_inverse=True)
        features, bags = self._read(needed), bags.reshape(near.shape)
        weights = weights * (source >= 0) * features.any(1).numpy()[bags]
        shares = torch.from_numpy((weights / weights.max(0).clip(1e-300)).T).float().contiguous()
        means = embedding_bag(torch.from_numpy(bags.T).contiguous(), features, mode="sum", per_sample_weights=shares)
        return normalize(means), np.count_nonzero(weights, 0)

    def _likeness(self, paths: Paths, last: np.ndarray, first: np.ndarray) -> np.ndarray:
        """`[2, P]` up to the rows `last` and from the rows `first` on, and the fewer embeddings of the two sides."""
        found = np.zeros((2, len(last)))
        for start in range(0, len(last) if self.separation else 0, _CHUNK):
            part = slice(start, start + _CHUNK)
            (ends, end), (starts, begin) = (np.unique(rows[part], return_inverse=True) for rows in (last, first))
            (before, seen), (after, more) = self._mean(paths, ends, -1), self._mean(paths, starts, 1)
            similarity = (before @ after.T).numpy()[end, begin]
            found[:, part] = (similarity - self.other) / self.distance, np.minimum(seen[end], more[begin])
        return found

    def features(self, paths: Paths, last: np.ndarray, first: np.ndarray) -> np.ndarray:
        """`[LOOK_FEATURES, P]` of those links; zero where a side has no looks."""
        likeness, count = self._likeness(paths, last, first)
        likeness, many = (likeness - 0.5).clip(-1, 1), np.log1p(count) / 2
        odds = np.arcsinh(likeness * self.separation**2) / 2
        return (count > 0) * np.array([3 * likeness, odds, odds * many, many, count > 0])

    def are_strangers(self, paths: Paths, last: np.ndarray, first: np.ndarray) -> np.ndarray:
        """`[P]` whether the two sides of each link look so unlike that no motion can make them one."""
        likeness, count = self._likeness(paths, last, first)
        return (likeness < _UNLIKE) & (count >= _ENOUGH) & (self.separation >= _TELLING)

    def changes(self, paths: Paths) -> np.ndarray:
        """The rows that look no more like their track's previous embedding than a stranger would."""
        found, rows = [np.zeros(0, np.int64)], np.flatnonzero(paths.rows[:, SOURCE] >= 0)
        at, looks = found[0], self._read(found[0])
        for start in range(0, len(rows) if self.separation >= _TELLING else 0, _CHUNK):
            read = self._read(paths.rows[rows[start : start + _CHUNK], SOURCE].astype(np.int64))
            known = read.any(1)
            at = np.append(at[-1:], rows[start : start + _CHUNK][known.numpy()])
            looks = torch.cat([looks[-1:], read[known]])
            found.append(at[1:][(looks[1:] * looks[:-1]).sum(1).numpy() < self.other + _UNLIKE * self.distance])
        return np.concatenate(found)

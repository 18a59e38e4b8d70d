"""AFLink's examples: true tracks cut at random, and pairs made to look like them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline.aflink.network import LENGTH, MAX_DISTANCE, MAX_GAP, Trajectories, network_input
from mpt_torch.offline.rows import FRAME, ID, by_track

PAIRS = 32  # in a sample; the first half are one person


def simulated_truths(seed: int, scenes: int) -> list[np.ndarray]:
    """The true tracks of crowds that walk straight or weave, half of them before a camera that sways."""
    random = np.random.default_rng(seed)
    return [
        simulate(
            int(random.integers(2**31)),
            people=15,
            frames=300,
            camera_motion=scene % 2 * random.uniform(0.2, 2),
            agility=random.uniform(0.3, 3),
            embedding_dim=1,
        ).truth
        for scene in range(scenes)
    ]


class CutTracks(Dataset):
    """Samples of `[PAIRS, 2, LENGTH, 4]` network inputs and `[PAIRS]` labels, drawn with torch's generator.

    Each of `truths` is one video's `[K, 6 or more]` frame, id, x1, y1, x2, y2.
    """

    def __init__(self, truths: Sequence[np.ndarray]) -> None:
        rows = np.concatenate([by_track(truth[:, :6]) for truth in truths])
        waits = np.diff(rows[:, FRAME])
        breaks = (np.diff(rows[:, ID]) != 0) | (waits <= 0) | (waits > MAX_GAP)
        breaks[np.cumsum([len(truth) for truth in truths])[:-1] - 1] = True
        rows[:, ID] = np.concatenate([[0], np.cumsum(breaks)])
        self.tracks = Trajectories(rows)
        spans = self.tracks.last - self.tracks.first
        if not spans.any():
            raise ValueError("the ground truth holds no track of two or more boxes")
        self._shares, self._rows = np.cumsum(spans) / spans.sum(), len(rows)

    def __len__(self) -> int:
        return max(self._rows // PAIRS, 1)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng([index, int(torch.randint(2**62, ()))])
        same = np.arange(PAIRS) < PAIRS // 2
        gap = random.integers(1, MAX_GAP + 1, PAIRS)
        # Another pace stands for other frame rates, and for people who run or hardly move.
        pace = np.exp(random.normal(-0.4, 0.7, PAIRS)) * np.where(random.random(PAIRS) < 0.2, 0.1, 1)
        pairs = self._cut(random, gap, pace)
        stranger = self._cut(random, gap, pace * np.exp(random.normal(0, 0.3, PAIRS)))[:, 1]
        pairs[~same, 1] = _impostors(random, pairs[:, 1], stranger)[~same]
        _disturb(random, pairs)
        return torch.from_numpy(network_input(pairs[:, 0], pairs[:, 1])), torch.from_numpy(same).long()

    def _cut(self, random: np.random.Generator, gap: np.ndarray, pace: np.ndarray) -> np.ndarray:
        """`[PAIRS, 2, LENGTH, 4]`: both sides of a cut, with time from the cut and the box there of height 1 at 0."""
        track = np.searchsorted(self._shares, random.random(PAIRS), "right")
        first, last = self.tracks.first[track], self.tracks.last[track]
        pace = np.minimum(pace, (last - first) / gap)
        cut = first + random.random(PAIRS) * (last - first - gap * pace)
        reach = np.where(random.random((2, PAIRS)) < 0.3, random.integers(LENGTH, size=(2, PAIRS)), LENGTH)
        before = np.maximum(np.arange(1 - LENGTH, 1), -reach[0, :, None])
        after = gap[:, None] + np.minimum(np.arange(LENGTH), reach[1, :, None])
        pieces = self.tracks.at(track, cut[:, None] + pace[:, None] * np.concatenate([before, after], 1))
        origin = pieces[:, LENGTH - 1, None]
        pieces = pieces - origin
        pieces[..., 0] = (pieces[..., 0] / pace[:, None]).round()
        pieces[..., 1:3] /= np.exp(origin[..., 3:])
        return pieces.reshape(PAIRS, 2, LENGTH, -1)


def _impostors(random: np.random.Generator, true: np.ndarray, stranger: np.ndarray) -> np.ndarray:
    """Pieces that begin near the `true` continuations: a companion who walks alike, or a `stranger`."""
    companion = random.random(PAIRS) < 0.3
    stranger[..., 1:] += true[:, :1, 1:] - stranger[:, :1, 1:]
    pieces = np.where(companion[:, None, None], true, stranger)
    distance = random.uniform(np.where(companion, 0.2, 0), MAX_DISTANCE)
    angle = random.uniform(0, 2 * np.pi, PAIRS)
    # People stand on the ground, which the camera sees foreshortened.
    shift = [distance * np.cos(angle), distance * np.sin(angle) * random.random(PAIRS), random.normal(0, 0.15, PAIRS)]
    pieces[..., 1:] += np.stack(shift, 1)[:, None]
    return pieces


def _disturb(random: np.random.Generator, pairs: np.ndarray) -> None:
    """Add to `[PAIRS, 2, LENGTH, 4]` what a camera that travels, a detector and an occlusion do to boxes."""

    def amounts(median: float) -> np.ndarray:
        return median * np.exp(random.normal(0, 0.8, (PAIRS, 1, 1, 1)))

    time, places = pairs[..., :1] / LENGTH, pairs[..., 1:]
    travels = random.random((PAIRS, 1, 1, 1)) < 0.4
    speed, acceleration = travels * amounts(0.4) * (1, 0.2, 0.25) * random.normal(size=(2, PAIRS, 1, 1, 3))
    places += speed * time + 0.15 * acceleration * time**2

    # Noise is looked up by time, so that a short piece's repeated rows stay alike.
    from_gap = np.abs(pairs[..., :1] - np.stack([pairs[:, 0, -1:, :1], pairs[:, 1, :1, :1]], 1))
    noise = random.normal(size=(2, *places.shape))
    noise = amounts(0.004) * (1, 1.4, 2) * noise[0] + amounts(0.002) * (1 + 2 * travels) * noise[1].cumsum(2)
    places += np.take_along_axis(noise, from_gap.astype(int).clip(max=LENGTH - 1), 2)
    hiding = np.exp(-from_gap / random.uniform(2, 12, (PAIRS, 2, 1, 1)))
    places += hiding * amounts(0.025) * (1, 0.7, 1.4) * random.normal(size=(PAIRS, 2, 1, 3))

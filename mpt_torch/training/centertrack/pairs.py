"""The data set: a frame and a neighbour, seen through one random view, with their targets."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from mpt_torch.training.centertrack.augmentation import View, random_view
from mpt_torch.training.centertrack.targets import People, PriorNoise, make_targets, prior_heatmap
from mpt_torch.training.centertrack.unpacking import ScaledSequence
from mpt_torch.vision.centertrack.network import MULTIPLE, checked_size


class FramePairs(Dataset):
    """A sample for each frame: `image` and `previous` `[3, H, W]` uint8, `prior` `[H, W]`, and `make_targets`'s.

    Args:
        crop: the samples' height and width, which are rounded up to what the network takes.
        max_gap: the "previous" frame lies up to this many frames before or after, or is the same frame, shifted.
    """

    def __init__(
        self, sequences: Sequence[ScaledSequence], crop: tuple[int, int], noise: PriorNoise, max_gap: int = 2
    ) -> None:
        if max_gap < 0:
            raise ValueError(f"--max-gap must be at least 0, not {max_gap}")
        height, width = (side + -side % MULTIPLE for side in checked_size(crop))
        self.sequences, self.crop, self.noise, self.max_gap = sequences, (height, width), noise, max_gap
        self.starts = np.cumsum([0, *(len(sequence.frames) for sequence in sequences)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        random = np.random.default_rng(int(torch.randint(2**31, ())))
        which = int(np.searchsorted(self.starts, index, "right")) - 1
        sequence, place = self.sequences[which], index - int(self.starts[which])
        frame, neighbours = sequence.frames[place], sequence.frames[max(place - self.max_gap, 0) :]
        other = int(random.integers(neighbours[0], min(frame + self.max_gap, neighbours[-1]) + 1))

        image, labels = sequence.image(frame), sequence.people(frame)
        view = random_view(random, image, labels[labels[:, 5] > 0, 1:5], self.crop)
        old_image, old_view = (image, view.nudged(random)) if other == frame else (sequence.image(other), view)
        people, before = _people(labels, view, image), _people(sequence.people(other), old_view, old_image)
        return {
            "image": view.pixels(image),
            "previous": old_view.pixels(old_image),
            "prior": prior_heatmap(before, self.noise, *self.crop),
            **make_targets(people, before, *self.crop),
        }

    @staticmethod
    def collate(samples: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
        """Stack samples. The lists of people are padded with zeros, so `found` tells the real ones."""
        return {name: pad_sequence([sample[name] for sample in samples], batch_first=True) for name in samples[0]}


def _people(labels: np.ndarray, view: View, image: Image.Image) -> People:
    ids, learnt = torch.tensor(labels[:, 0]), torch.tensor(labels[:, 5] > 0)
    return People.within(view.window(image), ids, view.boxes(labels[:, 1:5]), learnt)

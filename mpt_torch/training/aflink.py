"""Training AFLink's network."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import cross_entropy

from mpt_torch.offline.aflink.linking import MIN_PROBABILITY
from mpt_torch.offline.aflink.network import AFLink, serialised
from mpt_torch.system.atomic import atomic_path
from mpt_torch.training.loop import Task

_TILE, _ACROSS = 128, 8  # pixels of a pair's picture, and pictures in a row


class AFLinkTask(Task):
    """Cross-entropy on batches of `CutTracks`."""

    name = "aflink"
    weight_decay = 0.01

    def __init__(self, width: int, float64: bool = False) -> None:
        super().__init__()
        self.dtype = torch.float64 if float64 else torch.float32
        self.network = AFLink(width).to(self.dtype)

    def forward(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """The loss, the accuracy in per cent, and the shares of true and of false pairs that would be linked."""
        pairs, same = (part.flatten(0, 1) for part in batch)
        logits = self.network(pairs.to(self.dtype)).to(self.dtype)
        linked = logits.softmax(1)[:, 1] > MIN_PROBABILITY
        return {
            "loss": cross_entropy(logits, same),
            "accuracy": 100 * (logits.argmax(1) == same).float().mean(),
            "true_linked": (linked * same).sum() / same.sum(),
            "false_linked": (linked * (1 - same)).sum() / (1 - same).sum(),
        }

    def pictures(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """One sample's paths, the earlier in blue and the later in orange, with the truth and the probability."""
        pairs, same = (part[0] for part in batch)
        probabilities = self.network(pairs.to(self.dtype)).softmax(1)[:, 1].tolist()
        sheet = Image.new("RGB", (_TILE * _ACROSS, _TILE * len(pairs) // _ACROSS), "white")
        pen = ImageDraw.Draw(sheet)
        for index, (paths, probability) in enumerate(zip(pairs[..., 1:3].cpu().numpy(), probabilities, strict=True)):
            corner = _TILE * np.array([index % _ACROSS, index // _ACROSS])
            points = corner + _TILE * (0.5 + 0.45 * paths / max(np.abs(paths).max(), 1))
            for path, end, colour in zip(points, (-1, 0), ("royalblue", "darkorange"), strict=True):
                pen.line(path.ravel().tolist(), colour, 2)
                pen.ellipse([*path[end] - 3, *path[end] + 3], colour)
            pen.rectangle([*corner, *corner + _TILE], outline="lightgrey")
            pen.text(tuple(corner + 4), f"{'one person' if same[index] else 'two people'}: {probability:.2f}", "black")
        return {"pairs": torch.from_numpy(np.array(sheet)).permute(2, 0, 1)}

    def save(self, folder: Path) -> Path:
        """Write the file that the setting `aflink_weights` takes."""
        path = folder / "aflink.safetensors"
        with atomic_path(path) as partial:
            partial.write_bytes(serialised(self.network))
        return path

"""CenterTrack++ as the training loop sees it."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate, logsigmoid
from torchvision.utils import draw_bounding_boxes, make_grid

from mpt_torch.training import distributed
from mpt_torch.training.loop import Task
from mpt_torch.vision.centertrack.backbones import Dla34Backbone
from mpt_torch.vision.centertrack.coding import decode
from mpt_torch.vision.centertrack.detector import detect
from mpt_torch.vision.centertrack.network import CenterTrackNetwork, is_centertrack, load_network, save_network
from mpt_torch.vision.weights import load_weights

_WEIGHTS = {"heatmap": 1, "size": 0.1, "offset": 1, "displacement": 1, "tracked_wh": 0.1, "tracked_ltrb": 0.1, "iou": 1}
_SINGLE_FRAME = ("size", "offset")  # the heads that also learn from a person who has just appeared
_ALPHA, _BETA = 2, 4
_SHOWN, _SHOWN_SCORE = 4, 0.4  # samples in a picture, and the paper's threshold


def focal_sum(logits: Tensor, heatmap: Tensor, ignored: Tensor) -> Tensor:
    """The paper's L_k before it is divided by the number of people. All are `[B, h, w]`."""
    scores = logits.sigmoid()
    peaks = (1 - scores) ** _ALPHA * logsigmoid(logits)
    background = (1 - heatmap) ** _BETA * scores**_ALPHA * logsigmoid(-logits)
    return -torch.where(heatmap == 1, peaks, background * ~ignored).sum()


def losses(logits: Tensor, heads: dict[str, Tensor], targets: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each head's loss for a person, averaged over its channels, and their weighted sum as `loss`."""
    found, tracked = targets["found"], targets["tracked"]
    counts = distributed.average(torch.stack([found.sum(), tracked.sum()]).float()).clamp(min=1 / distributed.count())
    parts = {"heatmap": focal_sum(logits, targets["heatmap"], targets["ignored"]) / counts[0]}
    for name, output in heads.items():
        counted, count = (found, counts[0]) if name in _SINGLE_FRAME else (tracked, counts[1])
        parts[name] = ((output - targets[name]).abs().mean(2) * counted).sum() / count
    return {"loss": torch.stack([_WEIGHTS[name] * part for name, part in parts.items()]).sum(), **parts}


class CenterTrackTask(Task):
    """The network and its losses.

    Args:
        start: weights to start from: an earlier run's, or for `dla34` the ImageNet checkpoint of DLA-34.
    """

    name = "centertrack"

    def __init__(self, backbone: str, size: tuple[int, int], start: Path | None = None) -> None:
        super().__init__()
        self.network = CenterTrackNetwork(backbone, size)
        if start is not None:
            _start_from(self.network, start)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        """The losses of a batch of `FramePairs`."""
        logits, features = self.network(batch["image"], batch["previous"], batch["prior"])
        return losses(logits, self.network.regress(features, batch["cells"]), batch)

    def pictures(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        """A row for each sample: the previous frame with the prior and tracked boxes, this one with peaks and boxes."""
        batch = {name: values[:_SHOWN] for name, values in batch.items()}
        inputs = batch["image"], batch["previous"], batch["prior"]
        true = decode(batch["cells"], batch["found"].float(), batch)
        answers = {
            "targets": (batch["heatmap"], [rows[found] for rows, found in zip(true, batch["found"], strict=True)]),
            "predictions": (self.network(*inputs)[0].sigmoid(), detect(self.network, *inputs, _SHOWN_SCORE, "ltrb")),
        }
        pictures = {}
        for name, (heatmaps, found) in answers.items():
            panels = []
            for image, previous, prior, heatmap, rows in zip(*inputs, heatmaps, found, strict=True):
                panels += [_panel(previous, prior, rows[:, 8:12]), _panel(image, heatmap, rows[:, :4])]
            pictures[name] = make_grid(panels, nrow=2)
        return pictures

    def save(self, folder: Path) -> Path:
        """Write the weights that `mpt track --detector-weights` takes."""
        path = folder / "centertrack.safetensors"
        save_network(self.network, path)
        return path


def _panel(image: Tensor, heatmap: Tensor, boxes: Tensor) -> Tensor:
    heat = interpolate(heatmap[None, None], image.shape[1:])[0]
    image = image.float().lerp(heat.new_tensor([255, 0, 0])[:, None, None], heat).byte().cpu()
    boxes = boxes[boxes.isfinite().all(1)].cpu()
    return draw_bounding_boxes(image, boxes, colors="lime") if len(boxes) else image


def _start_from(network: CenterTrackNetwork, path: Path) -> None:
    if is_centertrack(path):
        trained = load_network(path)
        if (theirs := trained.backbone_name) != network.backbone_name:
            raise ValueError(f"{path} has the {theirs} backbone, so give --backbone {theirs}")
        network.load_state_dict(trained.state_dict())
        return
    state = load_weights(path)
    problem = ValueError(f"{path} is neither from `mpt train centertrack` nor, with --backbone dla34, DLA-34's weights")
    if not isinstance(network.backbone, Dla34Backbone):
        raise problem
    try:  # not strictly, as the checkpoint also has a classifier
        missing = network.backbone.encoder.load_state_dict(state, strict=False).missing_keys
    except RuntimeError:
        raise problem from None
    if missing:
        raise problem

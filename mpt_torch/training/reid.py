"""Fine-tuning a re-identification network through the association loss."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn.functional import interpolate

from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.tracker import Tracker
from mpt_torch.training.crops import CropDataset, CroppedClip, decoded
from mpt_torch.training.held_out import HeldOut, tracking_score
from mpt_torch.training.loop import Task
from mpt_torch.training.unrolling import Unrolled, unroll
from mpt_torch.vision.embedder import CROP_SIZE
from mpt_torch.vision.images import standardise

_PICTURED = 64  # crops


class ReidTask(Task):
    """The association loss on batches of `CropDataset`, by the top-level `layers` of a torchreid model, or by all."""

    name = "reid"

    def __init__(self, network: nn.Module, settings: Settings, layers: Sequence[str] = ()) -> None:
        super().__init__()
        # Without the gate, everybody in the frame is a rival that the embeddings must tell apart.
        self.network, self.tracker = network, Tracker(settings, overlap_gate=False)
        network.classifier = nn.Identity()  # unused, and its random weights would enter the result
        present = [name for name, layer in network.named_children() if [*layer.parameters()]]
        if unknown := [name for name in layers if name not in present]:
            raise ValueError(f"the model has no layer {unknown[0]!r}; its layers are {', '.join(present)}")
        for name, weight in network.named_parameters():
            weight.requires_grad_(name.partition(".")[0] in (layers or present))

    def train(self, mode: bool = True) -> Self:
        """The network stays in evaluation mode: there it gives embeddings, and a few people cannot skew batch norm."""
        super().train(mode)
        self.network.eval()
        return self

    def embed(self, crops: Tensor) -> Tensor:
        """`[K, D]` of `crops` `[K, 3, 256, 128]` from 0 to 255."""
        return self.network(standardise(crops.float()).contiguous(memory_format=torch.channels_last)).float()

    def _track(self, batch: CroppedClip) -> Unrolled:
        clips, cropped, crops = batch
        # A batch without a crop gets a black one, so that the loss still depends on the network.
        features = self.embed(crops if len(crops) else crops.new_zeros(1, 3, *CROP_SIZE))
        embeddings = features.new_zeros(*cropped.shape, features.shape[1]).index_put((cropped,), features[: len(crops)])
        return unroll(self.tracker, clips._replace(embeddings=embeddings))

    def forward(self, batch: CroppedClip) -> dict[str, Tensor]:
        """The loss."""
        return {"loss": self._track(batch).losses()[0]}

    def pictures(self, batch: CroppedClip) -> dict[str, Tensor]:
        """The soft matching of the batch's worst step, and the first clip's crops in the order of their people."""
        # torchvision takes a second to load.
        from torchvision.utils import make_grid

        clips, cropped, crops = batch
        pictures = {"matching": self._track(batch).picture()}
        if len(order := clips.identities[0][cropped[0]].argsort(stable=True)[:_PICTURED]):
            pictures["crops"] = make_grid(interpolate(crops[order] / 255, scale_factor=0.5, mode="area"), nrow=16)
        return pictures

    def save(self, folder: Path) -> Path:
        """Write the state dict, as `--reid-weights` takes it."""
        path = folder / "reid.safetensors"
        with atomic_path(path) as partial:
            partial.write_bytes(
                save({key: value.cpu().contiguous() for key, value in self.network.state_dict().items()})
            )
        return path


def held_out_hota(dataset: CropDataset) -> HeldOut | None:
    """The HOTA on the ends that the data set holds out, with a task's embeddings."""
    clips = dataset.clips
    held, stride = clips.held_out()

    def score(task: ReidTask) -> float:
        device, sequences = next(task.parameters()).device, []
        width = task.embed(torch.zeros(1, 3, *CROP_SIZE, device=device)).shape[1]
        for index, own in held.items():
            rows, crops = np.flatnonzero(clips.stored[index].rows[:, 0] > clips.ends[index]), dataset.crops[index]
            embeddings, cropped = np.zeros((len(rows), width), np.float32), np.flatnonzero(np.isin(rows, [*crops]))
            for first in range(0, len(cropped), _PICTURED):
                part = cropped[first : first + _PICTURED]
                embeddings[part] = task.embed(decoded([crops[row] for row in rows[part]]).to(device)).cpu().numpy()
            sequences.append(replace(own, clip=replace(own.clip, embeddings=embeddings)))
        return tracking_score(sequences, clips.settings, stride)

    return HeldOut("HOTA", score) if held else None

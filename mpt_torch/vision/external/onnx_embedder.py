"""A re-identification model in an ONNX file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mpt_torch.ops.threads import each_alone
from mpt_torch.vision.external.onnx_graph import read_graph, read_preparation
from mpt_torch.vision.external.onnx_model import OnnxModel
from mpt_torch.vision.external.pixels import (
    USUAL_CROP_SIZE,
    check_pixels,
    convert_pixels,
    scaled,
    trial_image,
    unit_rows,
)
from mpt_torch.vision.images import cut_out

_CROPS_ON_CPU, _CROPS_ON_GPU = 8, 256
_FEWEST_ON_GPU = 8


class OnnxEmbedder:
    """Describes the people in boxes.

    Args:
        pixels: one of `PIXELS`; by default what the graph's first steps show, or else torchreid's `rgb-imagenet`.
        size: height and width of a crop, for a model that takes any.
    """

    def __init__(
        self, path: Path, device: str = "cpu", *, pixels: str | None = None, size: tuple[int, int] | None = None
    ) -> None:
        self.model = model = OnnxModel(path, device)
        wanted = size or USUAL_CROP_SIZE
        self.size = (model.size[0] or wanted[0], model.size[1] or wanted[1])
        if size and size != self.size:
            raise ValueError(f"{path} takes only crops of {self.size[0]}x{self.size[1]}; leave out --reid-size")
        if model.others:
            raise ValueError(
                f"{path} also takes {', '.join(model.others)}; "
                "run it in a function of your own with --reid FILE.py:NAME"
            )
        self.pixels = check_pixels(pixels or _pixels_of(model), model.takes_bytes, "--reid-pixels")
        outputs = model.run(convert_pixels(trial_image(*self.size)[None], self.pixels))
        vectors = [name for name, own in outputs.items() if own.ndim > 1 and own[0].size == max(own.shape[1:]) > 1]
        if not vectors:
            listed = ", ".join(f"{name} {list(own.shape)}" for name, own in outputs.items())
            raise ValueError(f"{path} gives {listed}, and not an embedding [B, D]; is it a re-identification model?")
        # A model may also give the logits of the identities that it was trained on.
        self._output = next((name for name in vectors if "feat" in name.lower() or "emb" in name.lower()), vectors[0])
        self.dim = outputs[self._output][0].size

    def describe(self) -> str:
        return f"{self.model.path.name} ({self.pixels}) on {self.model.engine}"

    def __call__(self, frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB and boxes `[M, 4]` for each -> unit embeddings `[M, D]` for each, on the CPU.

        On a CPU no batch mixes frames, so a frame's result does not depend on the others.
        """
        groups = [cut_out(frame.cpu(), own) for frame, own in zip(frames, boxes, strict=True) if len(own)]
        if self.model.on_gpu:
            groups = [[crop for group in groups for crop in group]]
        step = self.model.batch or (_CROPS_ON_GPU if self.model.on_gpu else _CROPS_ON_CPU)
        batches = [group[start : start + step] for group in groups for start in range(0, len(group), step)]
        return unit_rows(each_alone(self._embed, batches), [len(own) for own in boxes], self.dim)

    def _embed(self, crops: list[Tensor]) -> np.ndarray:
        images = convert_pixels(torch.stack([scaled(crop, *self.size) for crop in crops]), self.pixels)
        if self.model.on_gpu and not self.model.batch:  # cuDNN chooses its convolutions anew for each size of batch
            steady = max(1 << (len(crops) - 1).bit_length(), _FEWEST_ON_GPU)
            images = torch.cat([images, images.new_zeros(steady - len(crops), *images.shape[1:])])
        return self.model.run(images)[self._output].reshape(-1, self.dim)[: len(crops)]


def _pixels_of(model: OnnxModel) -> str:
    """FastReID's and Intel's models standardise their own input, and torchreid's expect that to be done for them."""
    found = read_preparation(model, read_graph(model))
    first, _, last = found.means
    # Every usual set of means is highest for red and lowest for blue.
    reversed_order = found.reverses if np.isclose(first, last, rtol=1e-2, atol=1e-3) else first < last
    order = "bgr" if reversed_order else "rgb"
    if model.takes_bytes or found.takes_255 or min(found.means) > 2:
        return f"{order}-255"
    if min(found.means) > 0.1:
        return f"{order}-1"
    if model.channels_last:
        warnings.warn(
            f"{model.path} does not show which pixels it takes, so {order}-imagenet is assumed; see --reid-pixels",
            stacklevel=2,
        )
    return f"{order}-imagenet"

"""Appearance embeddings from torchreid's networks."""

import functools
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.names import hint, spelt_out
from mpt_torch.vision.images import cut_out, resize, standardise, whole_pixels
from mpt_torch.vision.inference import Blueprint, TorchNetwork, load_network, remembered
from mpt_torch.vision.libraries import import_models
from mpt_torch.vision.weights import cached_weights, load_weights

DEFAULT_EMBEDDER = "osnet_x0_25"
CROP_SIZE = (256, 128)
# Files of torchreid's model zoo, trained on MSMT17.
_ZOO = {
    "osnet_x0_25": "1sSwXSUlj4_tHZequ_iZ8w_Jh0VaRQMqF",
    "osnet_x0_5": "1UT3AxIaDvS2PdxzZmbkLmjtiqq7AIKCv",
    "osnet_x0_75": "1QEGO6WnJ-BmUzVPd3q9NoaO_GsPNlmWc",
    "osnet_x1_0": "112EMUfBPYeYg70w-syK6V6Mx8-Qb9Q1M",
    "osnet_ibn_x1_0": "1q3Sj2ii34NlfxA4LvmHdWO_75NDRmECJ",
    "osnet_ain_x1_0": "1SigwBE6mPdqiJMqhuIY4aqC7--5CsMal",
}
_BY_STEM_WIDTH = {16: "osnet_x0_25", 32: "osnet_x0_5", 48: "osnet_x0_75", 64: "osnet_x1_0"}
_CROPS_ON_CPU = 8  # a call; small batches stay in its cache
_CROPS_ON_GPU = 256  # in one call of the network, which bounds its memory


def _resolve(name: str | None, weights: Path | None) -> tuple[str, Path]:
    """The model's name and its file, each by the other where only one is given."""
    name = name and spelt_out(name, _ZOO)
    if weights is None:
        name = name or DEFAULT_EMBEDDER
        if name not in _ZOO:
            raise ValueError(
                f"there is no download for the re-identification model {name!r}{hint(name, _ZOO)} "
                f"There is one for {', '.join(_ZOO)}; any other torchreid model needs --reid-weights."
            )
        url = f"https://drive.google.com/uc?id={_ZOO[name]}"
        option = "--reid-weights (--reid none tracks without one)"
        check = functools.partial(load_embedding_network, name)
        weights = cached_weights(f"{name}_msmt17.pth", url, option, check=check)
    return name or remembered(_identify_osnet, weights), weights


def published_embedder(name: str | None = None) -> Path:
    """Give the file of a model's MSMT17 weights in the cache, downloaded if need be."""
    return _resolve(name, None)[1]


def _identify_osnet(weights: Path) -> str:
    return _BY_STEM_WIDTH.get(len(load_weights(weights).get("conv1.conv.weight", ())), DEFAULT_EMBEDDER)


def load_embedding_network(name: str | None = None, weights: Path | None = None) -> torch.nn.Module:
    """A torchreid model in evaluation mode: `name`'s, or else the OSNet that `weights` are for."""
    name, weights = _resolve(name, weights)
    state = {key: tensor for key, tensor in load_weights(weights).items() if not key.startswith("classifier.")}
    try:
        network = import_models("torchreid.reid.models").build_model(name, 1, pretrained=False, use_gpu=False)
    except KeyError:
        raise ValueError(f"unknown re-identification model {name!r}{hint(name, _ZOO)}") from None
    try:
        fits = all(key.startswith("classifier.") for key in network.load_state_dict(state, strict=False).missing_keys)
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(f"{weights} does not fit the layers of {name}; name its model with --reid")
    return network.eval()


def crop_boxes(frame: Tensor, boxes: Tensor) -> Tensor:
    """`[H, W, 3]` uint8 RGB and finite `[M, 4]` -> the network's input `[M, 3, 256, 128]`, cut at the frame's edge."""
    crops = torch.empty(len(boxes), 3, *CROP_SIZE, device=frame.device)
    for crop, pixels in zip(crops, cut_out(frame, boxes), strict=True):
        crop.copy_(resize(pixels, *CROP_SIZE))
    return standardise(crops)


def sample_crops(frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> Tensor:
    """The same for several frames, with one kernel for all of a frame's boxes, as suits a GPU."""
    device, (rows, columns) = frames[0].device, CROP_SIZE
    edges = [
        [*edge, frame.shape[1], frame.shape[0]]
        for frame, own in zip(frames, boxes, strict=True)
        for edge in whole_pixels(own, *frame.shape[:2])
    ]
    left, top, right, bottom, width, height = torch.tensor(edges, dtype=torch.float32).to(device).T[..., None]

    def samples(low: Tensor, high: Tensor, side: Tensor, count: int) -> Tensor:
        places = low + (torch.arange(count, device=device) + 0.5) / count * (high - low)
        return places.clamp(low + 0.5, high - 0.5) / side * 2 - 1

    x, y = samples(left, right, width, columns)[:, None], samples(top, bottom, height, rows)[:, :, None]
    grids = torch.stack(torch.broadcast_tensors(x, y), 3).split([len(own) for own in boxes])
    crops = [
        grid_sample(frame.permute(2, 0, 1)[None].float(), grid.flatten(0, 1)[None], align_corners=False)[0]
        for frame, grid in zip(frames, grids, strict=True)
    ]
    return standardise(torch.cat(crops, 1).unflatten(1, (-1, rows)).transpose(0, 1))


class TorchreidEmbedder:
    """Describes the people in boxes. The arguments are those of `load_embedding_network` and `load_network`."""

    def __init__(
        self,
        name: str | None = None,
        weights: Path | None = None,
        device: torch.device | str = "cpu",
        *,
        engine: str = "auto",
        half: bool | None = None,
    ) -> None:
        self.device, (self.name, weights) = torch.device(device), _resolve(name, weights)
        build = functools.partial(load_embedding_network, self.name, weights)
        self.network = load_network(Blueprint(self.name, weights, build, CROP_SIZE), self.device, engine, half)
        with torch.no_grad():
            self.dim = self.network(torch.zeros(1, 3, *CROP_SIZE, device=device)).shape[1]

    def describe(self) -> str:
        return f"{self.name} on {self.network.engine}"

    @torch.no_grad()
    def __call__(self, frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB and boxes `[M, 4]` for each -> unit embeddings `[M, D]` for each, on the CPU.

        On a CPU, a frame's result is the same to the bit whatever the other frames and the number of threads.
        """
        work = [(frame.to(self.device), own) for frame, own in zip(frames, boxes, strict=True) if len(own)]
        if self.device.type != "cpu":
            chunks = _chunks(work, _CROPS_ON_GPU)
            features = [self._embed(sample_crops(*zip(*chunk, strict=True))).cpu() for chunk in chunks]
        else:
            # PyTorch's rounding depends on the batch, so there no chunk holds the boxes of two frames.
            apart = [[own] for own in work] if isinstance(self.network, TorchNetwork) else [work]
            chunks = [chunk for part in apart for chunk in _chunks(part, _CROPS_ON_CPU)]
            features = each_alone(lambda chunk: self._embed(torch.cat([crop_boxes(*own) for own in chunk])), chunks)
        return list(torch.cat([torch.zeros(0, self.dim), *features]).split([len(own) for own in boxes]))

    def _embed(self, crops: Tensor) -> Tensor:
        return normalize(self.network(crops))


def _chunks(work: Sequence[tuple[Tensor, Tensor]], size: int) -> list[list[tuple[Tensor, Tensor]]]:
    """Frames with their boxes, in order, in lists of at most `size` boxes."""
    chunks: list[list[tuple[Tensor, Tensor]]] = []
    room = 0
    for frame, part in ((frame, part) for frame, own in work for part in own.split(size)):
        if len(part) > room:
            chunks.append([])
            room = size
        chunks[-1].append((frame, part))
        room -= len(part)
    return chunks

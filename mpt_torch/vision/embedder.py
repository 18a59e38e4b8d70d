"""Appearance embeddings from torchreid's networks."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.settings import nearest
from mpt_torch.vision.images import resize, run_network, standardise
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
_CROPS_ON_GPU = 256


def load_embedding_network(name: str | None = None, weights: Path | None = None) -> torch.nn.Module:
    """A torchreid model in evaluation mode: `name`'s, or else the OSNet that `weights` are for."""
    if weights is None:
        name = name or DEFAULT_EMBEDDER
        if name not in _ZOO:
            raise ValueError(
                f"there is no download for the re-identification model {name!r}; did you mean "
                f"{nearest(name, _ZOO)!r}? Any other torchreid model needs --reid-weights."
            )
        url = f"https://drive.google.com/uc?id={_ZOO[name]}"
        weights = cached_weights(f"{name}_msmt17.pth", url, "--reid-weights (--reid none tracks without one)")
    state = {key: tensor for key, tensor in load_weights(weights).items() if not key.startswith("classifier.")}
    name = name or _BY_STEM_WIDTH.get(len(state.get("conv1.conv.weight", ())), DEFAULT_EMBEDDER)
    try:
        network = import_models("torchreid.reid.models").build_model(name, 1, pretrained=False, use_gpu=False)
    except KeyError:
        raise ValueError(f"unknown re-identification model {name!r}; did you mean {nearest(name, _ZOO)!r}?") from None
    try:
        fits = all(key.startswith("classifier.") for key in network.load_state_dict(state, strict=False).missing_keys)
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(f"{weights} does not fit the layers of {name}; name its model with --reid")
    return network.eval()


def crop_boxes(frame: Tensor, boxes: Tensor) -> Tensor:
    """`[H, W, 3]` uint8 RGB and finite `[M, 4]` -> the network's input `[M, 3, 256, 128]`, cut at the frame's edge."""
    height, width = frame.shape[:2]
    crops = []
    for x1, y1, x2, y2 in boxes.tolist():
        left, top = min(max(int(x1), 0), width - 1), min(max(int(y1), 0), height - 1)
        crops.append(resize(frame[top : max(math.ceil(y2), top + 1), left : max(math.ceil(x2), left + 1)], *CROP_SIZE))
    return standardise(torch.stack(crops) if crops else torch.zeros(0, 3, *CROP_SIZE, device=frame.device))


class Embedder:
    """Describes the people in boxes. The arguments are those of `load_embedding_network`."""

    def __init__(
        self, name: str | None = None, weights: Path | None = None, device: torch.device | str = "cpu"
    ) -> None:
        self.device = torch.device(device)
        self.network = load_embedding_network(name, weights).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        with torch.no_grad():
            self.dim = run_network(self.network, torch.zeros(1, 3, *CROP_SIZE, device=device)).shape[1]

    @torch.no_grad()
    def __call__(self, frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB and boxes `[M, 4]` for each -> unit embeddings `[M, D]` for each.

        On a CPU, a frame's result is the same to the bit whatever the other frames and the number of threads.
        """
        work = [(frame.to(self.device), own) for frame, own in zip(frames, boxes, strict=True) if len(own)]
        if self.device.type == "cpu":
            pieces = [(frame, part) for frame, own in work for part in own.split(_CROPS_ON_CPU)]
            features = each_alone(lambda piece: self._embed(crop_boxes(*piece)), pieces)
        else:
            parts = torch.cat([crop_boxes(*piece) for piece in work]).split(_CROPS_ON_GPU) if work else ()
            features = [self._embed(part) for part in parts]
        joined = torch.cat([torch.zeros(0, self.dim, device=self.device), *features])
        return list(joined.split([len(own) for own in boxes]))

    def _embed(self, crops: Tensor) -> Tensor:
        return normalize(run_network(self.network, crops))

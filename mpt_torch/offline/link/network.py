"""The network that `mpt train link` makes. It corrects which pieces are joined, gaps filled and tracks kept."""

import functools
from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor, nn

from mpt_torch.offline.link.features import LINK_FEATURES, PRIOR_UNIT, TRACK_FEATURES
from mpt_torch.offline.weights import read_weights

VERSION = 1  # of the features and the layers together
_VERSION_KEY = "mpt_torch.link"
_WIDTH = 32


class _Correction(nn.Sequential):
    """`[N, F]` features -> `[N]` log odds: the prior, which is the last feature, and what the layers add to it."""

    def __init__(self, features: int, width: int) -> None:
        last = nn.Linear(width // 2, 1)
        for weight in last.parameters():
            nn.init.zeros_(weight)
        super().__init__(nn.Linear(features, width), nn.SiLU(), nn.Linear(width, width // 2), nn.SiLU(), last)

    def forward(self, features: Tensor) -> Tensor:  # type: ignore[override]
        return PRIOR_UNIT * (features[:, -1] + super().forward(features)[:, 0])


class Linker(nn.Module):
    """Three small networks. Untrained, they answer with the priors that they are given."""

    def __init__(self) -> None:
        super().__init__()
        self.joins = _Correction(LINK_FEATURES, 2 * _WIDTH)  # that two pieces are one object, if neither has a rival
        self.fills = _Correction(LINK_FEATURES, _WIDTH)  # that a box on the line through a gap is on its object
        self.keeps = _Correction(TRACK_FEATURES, _WIDTH)  # that a box of a brief track is on a real object


def serialised(network: Linker) -> bytes:
    """The content of a weights file."""
    return save({name: value.cpu() for name, value in network.state_dict().items()}, {_VERSION_KEY: str(VERSION)})


def load_linker(path: Path) -> Linker:
    """The network in a file from `mpt train link`."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights of link, {path}, do not exist")
    foreign = ValueError(f"{path} is damaged, or is not a weights file from `mpt train link`")
    state = {name: value.float() for name, value in read_weights(path, _VERSION_KEY, VERSION, foreign).items()}
    with torch.device("meta"):  # no random first weights, which would disturb the caller's seed
        network = Linker()
    try:
        network.load_state_dict(state, assign=True)
    except RuntimeError:
        raise foreign from None
    if not all(value.isfinite().all() for value in state.values()):
        raise foreign
    return network


def linker_of(weights: str | None) -> Linker | None:
    """The network that the setting `link_weights` names, if any. It is read once for all videos."""
    if not weights:
        return None
    path = Path(weights).expanduser()
    return _cached(path, path.stat().st_mtime_ns if path.is_file() else 0)


@functools.lru_cache(maxsize=4)
def _cached(path: Path, modified: int) -> Linker:
    return load_linker(path)

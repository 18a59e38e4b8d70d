"""The networks of `link`, which `mpt train link` makes: they judge joins, swaps, and the boxes of whole tracks."""

import functools
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from mpt_torch.offline.link.encounters import DIFFERENCES, ENCOUNTER_FEATURES, LOOKS, SPANS, SUMS, Encounters
from mpt_torch.offline.link.ends import LINK_FEATURES
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.paths import BOTTOM, Paths, X
from mpt_torch.offline.link.smoothing import smoothing_shifts
from mpt_torch.offline.link.surroundings import BOX_FEATURES, Surroundings
from mpt_torch.offline.weights import read_weights

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.safetensors")
VERSION = 3  # of the features and the layers together
_VERSION_KEY = "mpt_torch.link"
_JOIN_WIDTH, _MESSAGE, _SWAP_WIDTH, _BOX_WIDTH = 32, 11, 48, 24
_DILATIONS = (1, 3, 9)
_CHUNK = 1 << 12  # links or encounters judged at once
_ROWS = 1 << 12  # boxes judged at once, so that they stay in the processor's cache


class JoinNetwork(nn.Module):
    """Judges each link, and twice more after it has heard of its rivals and of the links that would go on from it."""

    def __init__(self) -> None:
        super().__init__()
        width, heard = _JOIN_WIDTH, 4 * (_MESSAGE + 1)
        self.read = nn.Sequential(nn.Linear(LINK_FEATURES, 2 * width), nn.ReLU(), nn.Linear(2 * width, width))
        self.tell = nn.ModuleList(nn.Linear(width, _MESSAGE + 1) for _ in range(2))
        self.hear = nn.ModuleList(
            nn.Sequential(nn.Linear(width + heard, width), nn.ReLU(), nn.Linear(width, width)) for _ in range(2)
        )
        self.answer = nn.Linear(width, 1)

    def forward(self, features: Tensor, earlier: Tensor, later: Tensor) -> Tensor:
        """`[3, P]` log odds, the last the best, of links from the pieces `earlier` to `later` `[P]`, all under 2 P."""
        state, answers = self.read(features), []
        for tell, hear in zip(self.tell, self.hear, strict=True):
            told = tell(relu(state)).float()
            answers.append(4 * told[:, 0])
            # Messages are weighed by their links' odds, and a piece may also stay alone, which has the odds 1.
            told = pad(told[:, 1:], (1, 0), value=1) * answers[-1].clamp(-12, 8).exp()[:, None]
            blank = told.new_zeros(2 * len(told), _MESSAGE + 1)
            leaving, arriving = blank.index_add(0, earlier, told), blank.index_add(0, later, told)
            rivals = leaving.index_select(0, earlier) - told, arriving.index_select(0, later) - told
            sums = torch.stack([*rivals, arriving.index_select(0, earlier), leaving.index_select(0, later)], 1)
            odds = 1 + sums[:, :, :1].clamp(min=0)
            heard = torch.cat([odds.log() / 2, sums[:, :, 1:] / odds], 2).flatten(1)
            state = state + hear(torch.cat([state, heard.to(state.dtype)], 1))
        return torch.stack([*answers, 4 * self.answer(relu(state))[:, 0].float()])


class SwapNetwork(nn.Module):
    """Reads an encounter as it is and crosswise, with the same weights, and says which happened."""

    def __init__(self) -> None:
        super().__init__()
        width = _SWAP_WIDTH
        self.before = nn.Linear(SPANS * (DIFFERENCES + 2 * SUMS) + ENCOUNTER_FEATURES, 2 * width)
        self.after = nn.Linear(SPANS * DIFFERENCES + LOOKS, 2 * width, bias=False)
        self.read = nn.Sequential(nn.ReLU(), nn.Linear(2 * width, width), nn.ReLU())
        self.evidence = nn.Linear(width, 1, bias=False)
        self.prior = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, differences: Tensor, sums: Tensor, features: Tensor, looks: Tensor) -> Tensor:
        """`[2, 2, E]` log odds of a swap in `Encounters`: by the evidence alone and in all, read each way in time."""
        before, after = differences.transpose(0, 1), differences.transpose(0, 1).flip(0)
        # It must not matter which track is named first, or whether the video is mirrored.
        signs = before[:, :, 1:5].sum(2, keepdim=True).sign()[..., [X] + [BOTTOM] * (DIFFERENCES - 1)]
        given = (before * signs).flatten(2), torch.stack([sums, sums.flip(1)]).flatten(2), features.expand(2, -1, -1)
        known = self.before(torch.cat(given, 2))
        went = self.after(torch.cat([(after * signs).flatten(2), looks.expand(2, -1, -1)], 2))
        straight, crosswise = self.read(known + went), self.read(known - went)
        evidence = 3 * self.evidence(crosswise - straight)[..., 0].float()
        prior = 3 * self.prior(torch.cat([straight, crosswise], 2))[..., 0].float() - 3
        return torch.stack([evidence, evidence + prior])


class BoxNetwork(nn.Module):
    """Reads along each track, and says how far to trust each box, how stiff the path is there, and how well it fits."""

    def __init__(self) -> None:
        super().__init__()
        width = _BOX_WIDTH
        self.read = nn.Linear(BOX_FEATURES, width)
        self.along = nn.ModuleList(nn.Linear(3 * width, width) for _ in _DILATIONS)
        self.whole = nn.Linear(width, width)
        self.answer = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 11))

    def forward(self, features: Tensor, moves: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
        """`[4, R]` shifts of the coordinates, and `[R]` the logit of the expected IoU, from `Surroundings`."""
        run = pad((rates[:-1] == 0).cumsum(0), (1, 0))
        state = self.read(features)
        lengths = torch.bincount(run)[:, None]
        means = state.new_zeros(len(lengths), _BOX_WIDTH, dtype=torch.float32).index_add(0, run, relu(state).float())
        state = state + self.whole(means / lengths).index_select(0, run)
        numbers, stops = torch.arange(len(run), device=run.device)[:, None], lengths.cumsum(0)
        first, last = (own.index_select(0, run) for own in (stops - lengths, stops - 1))
        for lag, layer in zip(_DILATIONS, self.along, strict=True):
            near = (numbers + numbers.new_tensor([-lag, 0, lag])).clamp(first, last)
            state = state + layer(relu(state).index_select(0, near.flatten()).view(len(run), -1))
        answers = self.answer(state).float().T.contiguous()
        weights, stiffness = (2 * answers[:4]).clamp(-8, 3).exp(), (4 * answers[4:8]).clamp(-8, 14).exp()
        tension = pad((3 * answers[8:10]).clamp(-10, 10).exp(), (0, 0, 2, 0))  # sizes tend to stay, and places do not
        return smoothing_shifts(moves.T, rates, weights, stiffness, tension), answers[10]


class Linker(nn.Module):
    """The three networks."""

    def __init__(self) -> None:
        super().__init__()
        self.joins, self.swaps, self.boxes = JoinNetwork(), SwapNetwork(), BoxNetwork()


class Judge:
    """Puts the questions of `link` to a `network`. Training listens in by overriding them."""

    def __init__(self, network: Linker) -> None:
        self.network = network

    def joins(self, paths: Paths, earlier: np.ndarray, later: np.ndarray, features: np.ndarray) -> np.ndarray:
        """`[P]` log odds that each track `later` of `paths` is the next piece of the same object as `earlier`."""
        pieces = np.unique(np.append(earlier, later), return_inverse=True)[1].reshape(2, -1)
        return self.network.joins(torch.from_numpy(features), *torch.from_numpy(pieces))[-1].numpy()

    def swaps(self, paths: Paths, pairs: np.ndarray, encounters: Encounters) -> np.ndarray:
        """`[E]` log odds that the tracks of the rows `pairs` `[2, E]` go on with each other's objects."""
        return self.network.swaps(*map(torch.from_numpy, encounters))[-1].mean(0).numpy()

    def boxes(
        self, paths: Paths, habits: Habits, is_filled: np.ndarray, surroundings: Surroundings
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[4, R]` what to add to the coordinates of the rows, and `[R]` their expected IoU with their objects."""
        bounds = paths.starts[np.unique(paths.starts // _ROWS, return_index=True)[1][1:]]
        parts = zip(*(np.split(own, bounds) for own in surroundings), strict=True)
        shifts, fits = zip(*(self.network.boxes(*map(torch.from_numpy, part)) for part in parts), strict=True)
        return torch.cat(shifts, 1).numpy(), torch.cat(fits).sigmoid().double().numpy()


def chunks(count: int) -> list[np.ndarray]:
    """The numbers of so many links or encounters, in parts that a `Judge` is asked about."""
    return np.array_split(np.arange(count), -(-count // _CHUNK)) if count else []


def serialised(network: Linker) -> bytes:
    """The content of a weights file."""
    return save({name: value.cpu() for name, value in network.state_dict().items()}, {_VERSION_KEY: str(VERSION)})


def load_linker(path: Path) -> Linker:
    """The network in a file from `mpt train link`."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights of link, {path}, do not exist")
    foreign = ValueError(f"{path} is damaged, or is not from this release's `mpt train link`")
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


def linker_of(weights: str | None) -> Linker:
    """The networks that the setting `link_weights` names, or the shipped ones. They are read once for all videos."""
    path = Path(weights).expanduser() if weights else SHIPPED_WEIGHTS
    return _cached(path, path.stat().st_mtime_ns if path.is_file() else 0)


@functools.lru_cache(maxsize=4)
def _cached(path: Path, modified: int) -> Linker:
    return load_linker(path)

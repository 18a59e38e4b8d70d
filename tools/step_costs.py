"""Print each preset's operators and memory, and what solver budgets achieve."""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence
from torch.utils._python_dispatch import TorchDispatchMode

from mpt_torch import Detections, State, Tracker
from mpt_torch.batch.buckets import padded
from mpt_torch.engines.cuda_graphs import SOLVER_BUDGET
from mpt_torch.io.saved_state import named_tensors
from mpt_torch.io.tables import mot
from mpt_torch.tracking.presets import preset_names

Video = list[tuple[Tensor, Tensor]]
"""For each frame, detections `[M, 5]` and the warp `[3, 3]`."""

_FRAMES_AT_ONCE = 256


class Operators(TorchDispatchMode):
    """Counts the operators that run, by name. Views launch no kernel, and are left out."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operator.namespace == "aten" and not operator.is_view:
            self.counts[str(operator)] += 1
        return operator(*args, **(kwargs or {}))


def full_frame(batch: int, width: int, dim: int, device: str) -> dict[str, Any]:
    """The step's arguments with embeddings, classes, warps, time steps and `active`."""

    def ones(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.ones(batch, *shape, dtype=dtype, device=device)

    detections = Detections(
        ones(width, 4), ones(width), ones(width, dtype=torch.bool), ones(width, dim), ones(width, dtype=torch.int64)
    )
    return {"detections": detections, "warp": ones(3, 3), "dt": ones(), "active": ones(dtype=torch.bool)}


def count_operators(tracker: Tracker, batch: int) -> Counter[str]:
    """The operators of one step with every optional input."""
    state, frame = tracker.init_state(batch, 8, embedding_dim=4), full_frame(batch, 6, 4, "cpu")
    with torch.no_grad(), Operators() as operators:
        tracker(state, **frame)
    return operators.counts


def state_bytes(tracker: Tracker, capacity: int, embedding_dim: int | None) -> int:
    """Of one stream."""
    return sum(tensor.nbytes for tensor in named_tensors(tracker.init_state(1, capacity, embedding_dim)).values())


def compare_budgets(preset: str, videos: Sequence[Video], budgets: Sequence[int]) -> dict[int, Counter[str]]:
    """Step through videos exactly, and from each exact state also under each budget.

    Returns:
        By budget, the numbers of `frames`, of those `flagged`, those `different`, and those different but `unflagged`.
    """
    limited = {budget: Tracker.from_preset(preset, solver_budget=budget) for budget in sorted(budgets)}
    totals: dict[int, Counter[str]] = {budget: Counter() for budget in budgets}
    steps = _exact_steps(Tracker.from_preset(preset), videos)
    while some := list(islice(steps, max(_FRAMES_AT_ONCE // len(videos), 1))):
        state = State.cat([state for state, _, _ in some])
        frames = [frame for _, frames, _ in some for frame in frames]
        exact = torch.cat([pad(index, (0, state.capacity - index.shape[1]), value=-1) for _, _, index in some])
        for budget in limited:
            totals[budget]["frames"] += len(frames)
        for budget, tracker in limited.items():
            tracks = tracker(state, *_inputs(frames))[1]
            different = (tracks.detection_index != exact).any(1)
            kinds = {"flagged": ~tracks.optimal, "different": different, "unflagged": different & tracks.optimal}
            totals[budget].update({name: int(mask.sum()) for name, mask in kinds.items()})
            # A search that has finished stays as it is under a larger budget.
            if not (again := (different | ~tracks.optimal).nonzero()[:, 0].tolist()):
                break
            state, frames, exact = state[again], [frames[index] for index in again], exact[again]
    return totals


def _exact_steps(tracker: Tracker, videos: Sequence[Video]) -> Iterator[tuple[State, Video, Tensor]]:
    """For each step of the batch: the state before it, each stream's frame, and each slot's detection."""
    videos = sorted(videos, key=len, reverse=True)
    state = tracker.init_state(len(videos), 16)
    for index in range(len(videos[0])):
        frames = [video[index] for video in videos if index < len(video)]
        if len(frames) < state.batch_size:
            state = state[: len(frames)]
            state = state.resize(padded(state.slots_in_use()))
        while (result := tracker(state, *_inputs(frames)))[1].overflow.any():
            state = state.resize(padded(state.capacity + int(result[1].overflow.max())))
        yield state, frames, result[1].detection_index
        state = result[0]


def _inputs(frames: Video) -> tuple[Detections, Tensor]:
    rows = pad_sequence([own for own, _ in frames], batch_first=True, padding_value=-1)
    return Detections(rows[..., :4], rows[..., 4], rows[..., 4] >= 0), torch.stack([warp for _, warp in frames])


def read_video(folder: Path, min_score: float) -> Video:
    """A sequence's detections, less those that the tracker would drop, and its camera motion."""
    rows = mot.read_detections(folder / "det/det.txt")[:, :6]
    length = int(rows[:, 0].max())
    warps = mot.read_warps(folder / "cmc.txt") if (folder / "cmc.txt").exists() else np.tile(np.eye(3), (length, 1, 1))
    rows = rows[rows[:, 5] >= min_score - 1e-6]
    return [
        (torch.tensor(rows[rows[:, 0] == frame + 1, 1:]).float(), torch.tensor(warps[frame]).float())
        for frame in range(length)
    ]


def _print_costs(presets: Sequence[str]) -> None:
    print(f"| preset | operators, budget {SOLVER_BUDGET} | for each unit of budget | bytes a slot | with D = 512 |")
    print("|---|---|---|---|---|")
    for preset in presets:
        tracker, more = (Tracker.from_preset(preset, solver_budget=SOLVER_BUDGET + extra) for extra in (0, 1))
        count = count_operators(tracker, 1).total()
        slot = [(state_bytes(tracker, 128, dim) - state_bytes(tracker, 64, dim)) // 64 for dim in (None, 512)]
        print(f"| `{preset}` | {count:,} | {count_operators(more, 1).total() - count} | {slot[0]:,} | {slot[1]:,} |")


def _print_budgets(presets: Sequence[str], data: Path, budgets: Sequence[int]) -> None:
    print("| preset | budget | frames | exact matching | flagged | different and not flagged |")
    print("|---|---|---|---|---|---|")
    for preset in presets:
        least = Tracker.from_preset(preset).settings.min_score
        videos = [read_video(path.parents[1], least) for path in sorted(data.rglob("det/det.txt"))]
        for budget, total in compare_budgets(preset, videos, budgets).items():
            same = 100 * (1 - total["different"] / total["frames"])
            cells = (budget, f"{total['frames']:,}", f"{same:.3f}%", total["flagged"], total["unflagged"])
            print(f"| `{preset}`", *cells, sep=" | ", end=" |\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--presets", nargs="+", default=preset_names())
    parser.add_argument("--data", type=Path, help="a folder of sets of sequences: compare budgets on them")
    parser.add_argument("--budgets", nargs="+", type=int, default=[SOLVER_BUDGET])
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    if arguments.data:
        _print_budgets(arguments.presets, arguments.data, arguments.budgets)
    else:
        _print_costs(arguments.presets)


if __name__ == "__main__":
    main()

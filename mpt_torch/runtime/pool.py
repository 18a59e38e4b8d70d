"""The state behind a changing set of streams: a row for each, and as many slots as their crowds need."""

import heapq
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mpt_torch.runtime.buckets import LANES, padded
from mpt_torch.runtime.graphs import SOLVER_BUDGET, GraphedStep
from mpt_torch.runtime.packages import Stepper
from mpt_torch.runtime.packed import packed_stepper, refill
from mpt_torch.runtime.parcels import Numbers, Parcels, pack
from mpt_torch.runtime.ragged import Variant, leaves
from mpt_torch.runtime.revisions import list_revisions
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import Revisions, State
from mpt_torch.tracking.tracker import Tracker

OVERFLOW, OUTSIDE, UNPROVEN, MALFORMED = range(4)  # columns of the troubles
_IDENTITY = np.eye(3, dtype=np.float32)
_TRIM_EVERY = {False: 64, True: 4096}  # ticks, by whether a new shape costs a new CUDA graph


class Outcome(NamedTuple):
    """A step's result on the host. `PackedStep` describes it."""

    report: np.ndarray  # [B, N, 8]
    troubles: np.ndarray | None  # [B, 4], unless all are 0
    revisions: np.ndarray | None  # [K, 10] from `list_revisions`


class Pool:
    """Rows of one batch. Sizes move in coarse steps, so that most joins and births copy nothing."""

    def __init__(self, settings: Settings, variant: Variant, compile: bool | None, graphs: bool) -> None:
        self.settings, self.variant, self.compile, self.graphs = settings, variant, compile, graphs
        self._steppers: dict[bool, Stepper] = {}
        self._predicts = settings.reads_predictions  # too slow to ask in every tick
        self._free = [0]
        self._ticks = self._width = 0
        self.state = self._fresh(1, self._room(0))
        self._values = self._numbers(settings)[None]

    @property
    def state(self) -> State:
        """The state of all rows. It shares their memory."""
        return refill(self._template, self._leaves)

    @state.setter
    def state(self, state: State) -> None:
        self._leaves = [leaf.contiguous() for leaf in leaves(state)]
        self._template = refill(state, [torch.empty(0)] * len(self._leaves))
        self.size = state.batch_size

    def _fresh(self, rows: int, capacity: int) -> State:
        dim, device = self.variant.embedding_dim, self.variant.device
        return Tracker(self.settings).init_state(rows, capacity, dim, device, torch.float32)

    def _numbers(self, settings: Settings) -> Tensor:
        numbers = [getattr(settings, name) for name in NUMERIC]
        return torch.tensor(numbers, dtype=torch.float32, device=self.variant.device)

    def _room(self, size: int) -> int:
        return max(1 << (size - 1).bit_length(), 16) if self.graphs else padded(size)

    def extend(self, embedding_dim: int | None = None, warps: bool = False) -> None:
        """Take embeddings or warps from now on."""
        old = self.variant
        self.variant = old._replace(embedding_dim=old.embedding_dim or embedding_dim, warps=old.warps or warps)
        if self.variant != old:
            self._steppers = {}
        if self.variant.embedding_dim != old.embedding_dim:
            self.state = State.cat([self._fresh(1, 1), self.state])[1:]  # which gives the old rows an empty bank

    def reserve(self, count: int) -> None:
        """Have `count` free rows."""
        if (size := self.size + count - len(self._free)) > self.size:
            size, state = padded(size) if size > LANES else size, self.state
            self._free += range(self.size, size)
            self._values = torch.cat([self._values, self._numbers(self.settings).expand(size - self.size, -1)])
            self.state = State.cat([state, self._fresh(size - self.size, state.capacity)])

    def take(self, settings: Settings) -> int:
        """The lowest free row, for a stream with these numeric settings."""
        self.reserve(1)
        row = heapq.heappop(self._free)
        self.set(row, settings)
        return row

    # In-place writes are allowed in inference mode whether or not the tensors were made in it.
    @torch.inference_mode()
    def set(self, row: int, settings: Settings) -> None:
        """Give a row these numeric settings."""
        self._values[row] = self._numbers(settings)

    @torch.inference_mode()
    def wipe(self, row: int) -> None:
        """Make a row that of a stream that has seen nothing."""
        for leaf in self._leaves:
            leaf[row] = 0

    def put(self, row: int, state: State) -> None:
        """Write one stream's state into a row."""
        if state.memory is not None:
            self.extend(state.memory.total.shape[2])
        whole, state = self.state, state.to(self.variant.device)
        if (needed := state.slots_in_use()) > whole.capacity:
            self.state = whole = whole.resize(self._room(needed))
        fitted = State.cat([self._fresh(1, 1), state.resize(whole.capacity)])
        with torch.inference_mode():
            for leaf, new in zip(self._leaves, leaves(fitted), strict=True):
                leaf[row] = new[1]

    def release(self, row: int) -> Sequence[int] | None:
        """Free a row. If that leaves half of them free, close the gaps and give the old row of each new one."""
        self.wipe(row)
        heapq.heappush(self._free, row)
        if len(self._free) * 2 < self.size or self.size == 1:
            return None
        kept = sorted(set(range(self.size)).difference(self._free))
        self._free = [] if kept else [0]
        self.state, self._values = self.state[kept or [0]], self._values[kept or [0]]
        return kept

    def _stepper(self, graphed: bool) -> Stepper:
        if graphed not in self._steppers:
            settings = self.settings
            if graphed and settings.solver_budget is None:
                settings = settings.changed({"solver_budget": SOLVER_BUDGET})
            stepper = packed_stepper(settings, self.variant, self.compile, graphed)
            self._steppers[graphed] = GraphedStep(stepper) if graphed else stepper
        return self._steppers[graphed]

    def advance(self, tick: np.ndarray, parcels: Parcels, places: Mapping[Any, int]) -> Outcome:
        """One step for the streams of `parcels`, whose rows are `places`. If a score is out of range, none advances."""
        if parcels.embeddings or parcels.warps:
            self.extend(parcels.embedding_dim, bool(parcels.warps))
        device, dim = self.variant.device, self.variant.embedding_dim
        width = self._room(max(map(len, parcels.rows.values())))
        if self.graphs:
            self._width = width = max(width, self._width)

        def packed(parts: Mapping[Any, Numbers], length: int, columns: int, blank: Any = None) -> Tensor:
            return pack(
                {places[name]: part for name, part in parts.items()}, (self.size, length, columns), device, blank
            )

        inputs = [self._values, packed(parcels.rows, width, 6), torch.from_numpy(tick).to(device)]
        if dim:
            inputs.append(packed(parcels.embeddings, width, dim))
        if self.variant.warps:
            inputs.append(packed(parcels.warps, 3, 3, _IDENTITY))
        if self._predicts:
            inputs.append(packed(parcels.predictions, width, 7, np.nan))
        return self._step(inputs)

    def _step(self, inputs: list[Tensor]) -> Outcome:
        graphed, count = self.graphs, len(self._leaves)
        while True:
            outputs = self._stepper(graphed)(self._leaves + inputs)
            report, troubles = outputs[count].cpu().numpy(), outputs[count + 1].cpu().numpy()
            if not (troubled := np.count_nonzero(troubles)):
                break
            if troubles[:, OUTSIDE].any():
                return Outcome(report, troubles, None)
            if missing := int(troubles[:, OVERFLOW].max()):
                self.state = self.state.resize(self._room(report.shape[1] + missing))
            elif graphed and self.settings.solver_budget is None and troubles[:, UNPROVEN].any():
                graphed = False  # the budget was ours, and the caller expects the exact matching
            else:
                break
        self._leaves = outputs[:count]
        self._ticks += 1
        if self._ticks % _TRIM_EVERY[self.graphs] == 0:
            self._trim()
        revisions = list_revisions(Revisions(*outputs[count + 2 :])) if len(outputs) > count + 2 else None
        return Outcome(report, troubles if troubled else None, revisions)

    def _trim(self) -> None:
        state, self._width = self.state, 0
        if (capacity := self._room(state.slots_in_use() + LANES // 2)) < state.capacity:
            self.state = state.resize(capacity)

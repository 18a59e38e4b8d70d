"""The state behind a changing set of streams: a row for each, and as many slots as their crowds need."""

import heapq
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mpt_torch.batch.buckets import padded
from mpt_torch.engines.background import UpgradingEngine
from mpt_torch.engines.choice import choose_engine, step_with_room
from mpt_torch.engines.cuda_graphs import SOLVER_BUDGET, CudaGraphEngine, graph_size
from mpt_torch.engines.flat_step import Engine, OptionalInputs, leaves, packed_values, unflattener
from mpt_torch.engines.revisions import Listed, list_revisions
from mpt_torch.engines.stream_step import OUTSIDE, UNPROVEN, StreamStep
from mpt_torch.engines.table_step import LANES
from mpt_torch.streams.inputs import Numbers, TickInputs, pack
from mpt_torch.system.devices import usable_device
from mpt_torch.tracking.columns import Detected, Predicted
from mpt_torch.tracking.crowds import HUGE_CROWD, can_tile
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import Revisions, State

_IDENTITY = np.eye(3, dtype=np.float32)
_TRIM_EVERY = {False: 64, True: 4096}  # ticks, by whether a new shape costs a new CUDA graph


class Outcome(NamedTuple):
    """A step's result on the host. `StreamStep` describes it."""

    report: np.ndarray  # [B, N, 8]
    troubles: np.ndarray | None  # [B, 4], unless all are 0
    revisions: Listed | None


class StatePool:
    """Rows of one batch. Sizes move in coarse steps, so that most joins and births copy nothing."""

    def __init__(self, settings: Settings, optional: OptionalInputs, compile: bool | None, graphs: bool) -> None:
        usable_device(optional.device)
        self.settings, self.optional, self.compile, self.graphs = settings, optional, compile, graphs
        self._stream_step = StreamStep(settings, optional)
        self._engines: dict[bool, Engine] = {}
        self._predicts = settings.reads_predictions  # too slow to ask in every tick
        self._free = [0]
        self._ticks = self._width = 0
        self.state = self.optional.fresh_state(self.settings, 1, self._room(0))
        self._values = packed_values([settings], optional.device)

    @property
    def state(self) -> State:
        """The state of all rows. It shares their memory."""
        return self._state_of(self._leaves)

    @state.setter
    def state(self, state: State) -> None:
        self._leaves = [leaf.contiguous() for leaf in leaves(state)]
        self._state_of = unflattener(state)
        self.size = state.batch_size

    def _room(self, size: int) -> int:
        return graph_size(size) if self.graphs else padded(size)

    def extend(self, embedding_dim: int | None = None, warps: bool = False) -> None:
        """Take embeddings or warps from now on."""
        old = self.optional
        self.optional = old._replace(embedding_dim=old.embedding_dim or embedding_dim, warps=old.warps or warps)
        if self.optional != old:
            self._stream_step, self._engines = StreamStep(self.settings, self.optional), {}
        if self.optional.embedding_dim != old.embedding_dim:
            # Joined with a fresh row, the old ones get an empty bank.
            self.state = State.cat([self.optional.fresh_state(self.settings, 1, 1), self.state])[1:]

    def reserve(self, count: int) -> None:
        """Have `count` free rows."""
        if (size := self.size + count - len(self._free)) > self.size:
            size, state = padded(size) if size > LANES else size, self.state
            self._free += range(self.size, size)
            self._values = torch.cat([self._values, self._values[:1].expand(size - self.size, -1)])
            self.state = State.cat([state, self.optional.fresh_state(self.settings, size - self.size, state.capacity)])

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
        self._values[row] = packed_values([settings], self.optional.device)[0]

    @torch.inference_mode()
    def wipe(self, row: int) -> None:
        """Make a row that of a stream that has seen nothing."""
        for leaf in self._leaves:
            leaf[row] = 0

    def put(self, row: int, state: State) -> None:
        """Write one stream's state into a row."""
        if state.memory is not None:
            self.extend(state.memory.total.shape[2])
        whole, state = self.state, state.to(self.optional.device)
        if (needed := state.slots_in_use()) > whole.capacity:
            self.state = whole = whole.resize(self._room(needed))
        fitted = State.cat([self.optional.fresh_state(self.settings, 1, 1), state.resize(whole.capacity)])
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

    def _engine(self, graphed: bool) -> Engine:
        if not self._engines:  # all at once, so that no later frame waits for the exact fallback to compile
            budget = self.settings.solver_budget
            if self.graphs:
                limited = self.settings.changed({"solver_budget": SOLVER_BUDGET if budget is None else budget})
                self._engines[True] = CudaGraphEngine(self._open(limited, for_graphs=True))
            if not self.graphs or budget is None:
                self._engines[False] = self._open(self.settings, for_graphs=False)
        return self._engines[graphed]

    def _open(self, settings: Settings, for_graphs: bool) -> Engine:
        step = StreamStep(settings, self.optional)
        kind, engine = choose_engine(step, self.compile, for_graphs=for_graphs)
        upgrades = kind != "compiled" and self.compile is not False and self.optional.device.type == "cpu"
        return UpgradingEngine(step, engine) if upgrades else engine

    def advance(self, tick: np.ndarray, given: TickInputs, places: Mapping[Any, int]) -> Outcome:
        """One step for the streams whose rows are `places`. If a score is out of range, none advances."""
        if given.embeddings or given.warps:
            self.extend(given.embedding_dim, bool(given.warps))
        device, dim = self.optional.device, self.optional.embedding_dim
        width = self._room(max(map(len, given.rows.values())))
        if self.graphs:
            self._width = width = max(width, self._width)

        def packed(parts: Mapping[Any, Numbers], length: int, columns: int, blank: Any = None) -> Tensor:
            return pack(
                {places[name]: part for name, part in parts.items()}, (self.size, length, columns), device, blank
            )

        inputs = [self._values, packed(given.rows, width, Detected.COLUMNS), torch.from_numpy(tick).to(device)]
        if dim:
            inputs.append(packed(given.embeddings, width, dim))
        if self.optional.warps:
            inputs.append(packed(given.warps, 3, 3, _IDENTITY))
        if self._predicts:
            inputs.append(packed(given.predictions, width, Predicted.COLUMNS, np.nan))
        return self._step(inputs)

    def _step(self, inputs: list[Tensor]) -> Outcome:
        step, graphed, count = self._stream_step, self.graphs, len(self._leaves)
        if tiled := max(inputs[1].shape[1], self._leaves[0].shape[1]) >= HUGE_CROWD and can_tile(self.settings):
            graphed = False
        outputs = step_with_room(step, step.eager if tiled else self._engine(graphed), self._leaves, inputs, self._room)
        if graphed and self.settings.solver_budget is None and outputs[count + 1][:, UNPROVEN].any():
            graphed = False  # the budget was ours, and the caller expects the exact matching
            outputs = step_with_room(step, self._engine(graphed), self._leaves, inputs, self._room)
        report, troubles = outputs[count].cpu().numpy(), outputs[count + 1].numpy()
        if (troubled := np.count_nonzero(troubles)) and troubles[:, OUTSIDE].any():
            return Outcome(report, troubles, None)
        self._leaves = outputs[:count]
        if graphed and False in self._engines and getattr(self._engines[True], "failed", False):
            self.graphs = False  # without a graph, the budget only costs
        self._ticks += 1
        if self._ticks % _TRIM_EVERY[self.graphs] == 0:
            self._trim()
        revisions = list_revisions(Revisions(*outputs[count + 2 :])) if len(outputs) > count + 2 else None
        return Outcome(report, troubles if troubled else None, revisions)

    def _trim(self) -> None:
        state, self._width = self.state, 0
        if (capacity := self._room(state.slots_in_use() + LANES // 2)) < state.capacity:
            self.state = state.resize(capacity)

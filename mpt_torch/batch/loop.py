"""One batch of clips from its first step to its last."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.batch.buckets import padded
from mpt_torch.batch.clips import Plan
from mpt_torch.engines.choice import step_with_room
from mpt_torch.engines.cuda_graphs import graph_size
from mpt_torch.engines.flat_step import Engine, OptionalInputs, leaves, packed_values
from mpt_torch.engines.revisions import apply_revisions, list_revisions
from mpt_torch.engines.table_step import Table, TableStep
from mpt_torch.tracking.columns import Predicted, Stored, Track
from mpt_torch.tracking.state import Revisions, State

_TRIM_EVERY = 32  # steps between looks at whether the capacity can shrink


@dataclass
class Tracked:
    """What became of a clip.

    Attributes:
        rows: `[K, 9]` float64 frame, id, x1, y1, x2, y2, score, label, row of the clip; in the order of the frames.
        ignored: how many detections were malformed.
        state: the stream's state after the last frame, if it was asked for.
        revisions: `[K, 9]` changes to frames before this clip, which went on from a state with open hypotheses. Pass
            them to `apply_revisions` with the earlier rows. They reach back `max_delay` steps at most.
    """

    rows: Tensor
    ignored: int = 0
    state: State | None = None
    revisions: np.ndarray = field(default_factory=lambda: np.zeros((0, 9)))


def optional_inputs_of(plans: Sequence[Plan], device: torch.device | str) -> OptionalInputs:
    """The optional inputs that any of `plans` has."""
    widths = {plan.clip.embeddings.shape[1]: plan.clip.name for plan in plans if plan.clip.embeddings is not None}
    for plan in plans:
        if plan.clip.state is not None and plan.clip.state.memory is not None:
            widths.setdefault(plan.clip.state.memory.total.shape[2], f"the state of {plan.clip.name}")
    if plans[0].settings.appearance_distance == "none":
        widths = {}
    if len(widths) > 1:
        found = ", ".join(f"{width} in {name}" for width, name in widths.items())
        raise ValueError(f"the embeddings of a batch must have one length, not {found}")
    return OptionalInputs(
        warps=any(plan.warps is not None for plan in plans),
        labels=any(plan.clip.rows.shape[1] > Stored.LABEL for plan in plans),
        embedding_dim=next(iter(widths), None),
        device=torch.device(device),
        predictions=plans[0].settings.reads_predictions and any(plan.clip.predictions is not None for plan in plans),
    )


def run_batch(
    plans: Sequence[Plan], table_step: TableStep, engine: Engine, keep_states: bool, steady: bool = False
) -> list[Tracked]:
    """Track `plans`, longest first. The batch narrows as they end, and its capacity follows the live tracks.

    A `steady` batch changes its shapes as seldom as it can, for an engine to which each new shape is a cost.
    """
    optional = table_step.optional
    offsets = np.cumsum([0, *(len(plan.source_rows) for plan in plans)])
    table = _fill_table(plans, offsets, optional)
    feeds, widths = _schedule(plans, offsets, optional)
    room, widths = (graph_size, [max(widths)] * len(widths)) if steady else (padded, widths)
    values, fixed = packed_values((plan.settings for plan in plans), optional.device), leaves(table)
    columns = {width: torch.arange(width, device=optional.device) for width in set(widths)}
    ignored = torch.zeros(len(plans), dtype=torch.int64, device=optional.device)

    state, layout = pytree.tree_flatten(_first_state(plans, optional, room(widths[0])))
    states: list[State | None] = [None] * len(plans)
    revised: list[list[np.ndarray]] = [[] for _ in plans]
    live, start, count = len(plans), 0, len(state)
    while live:
        # Between two looks at the batch's shape, a step is one call: whatever else runs here holds the GIL.
        stop, malformed = min(plans[live - 1].steps, start - start % _TRIM_EVERY + _TRIM_EVERY), []
        ticks = zip(*(feed[start:stop, : len(values)].unbind() for feed in feeds), strict=True)
        for step, tick in enumerate(ticks, start):
            outputs = step_with_room(table_step, engine, state, [*fixed, values, columns[widths[step]], *tick], room)
            state = outputs[:count]
            malformed.append(outputs[count + 1])
            if revisions := outputs[count + 2 :]:
                for stream, revision in zip(*list_revisions(Revisions(*revisions)), strict=True):
                    if stream < live:
                        revised[stream].append(_revision(plans[stream], step, revision))
        ignored[: len(values)] += torch.stack(malformed).sum(0)
        while live and plans[live - 1].steps == stop:
            live -= 1
            states[live] = _trimmed(layout.unflatten(state)[live]) if keep_states else None
        if live < len(values) and not (steady and 2 * live > len(values)):
            state, values = [leaf[:live] for leaf in state], values[:live]
        if live and not steady and stop % _TRIM_EVERY == 0:
            state = leaves(_trimmed(layout.unflatten(state)))
        start = stop

    results = list(map(Tracked, _result_rows(plans, offsets, table), ignored.tolist(), states))
    for plan, result, rows in zip(plans, results, revised, strict=True):
        if rows:
            changes = np.array(rows)
            earlier = changes[:, Track.FRAME] < plan.frames[0]
            result.rows = torch.from_numpy(apply_revisions(result.rows.numpy(), changes[~earlier]))
            result.revisions = changes[earlier]
    return results


def _revision(plan: Plan, step: int, row: np.ndarray) -> np.ndarray:
    """Turn a `row` `[9]` that was listed at `step` into a result row, with its frame and its row of the clip."""
    back, index = int(row[Track.FRAME]), int(row[Track.SOURCE])
    row[Track.SOURCE] = plan.source_rows[plan.starts[step - back] + index] if index >= 0 and back <= step else -1
    # Steps are only left out once no track is alive, so those in between are a stride apart.
    row[Track.FRAME] = plan.frames[step] - back * plan.stride
    return row


def _trimmed(state: State) -> State:
    capacity = padded(state.slots_in_use())
    return state.resize(capacity) if capacity < state.capacity else state


def _schedule(plans: Sequence[Plan], offsets: np.ndarray, optional: OptionalInputs) -> tuple[list[Tensor], list[int]]:
    """The `start`, `length`, `dt` and `warp` of each step's `Tick` as `[S, B, ...]`, and each step's width."""
    counts = _by_step([plan.counts for plan in plans])
    starts = _by_step([offset + plan.starts for offset, plan in zip(offsets, plans, strict=False)])
    schedule = [starts, counts, _by_step([plan.dt for plan in plans])]
    if optional.warps:
        still = np.eye(3, dtype=np.float32)
        schedule.append(_by_step([np.tile(still, (p.steps, 1, 1)) if p.warps is None else p.warps for p in plans]))
    widths = [padded(most) for most in counts.max(1).tolist()]
    return [torch.from_numpy(feed).to(optional.device) for feed in schedule], widths


def _by_step(series: Sequence[np.ndarray]) -> np.ndarray:
    """B arrays `[S_b, ...]`, longest first -> `[S, B, ...]`, with B padded.

    So every step begins at a multiple of 16 bytes. Compiled CUDA code copies any other input, with a warning.
    """
    joined = np.zeros((len(series[0]), padded(len(series)), *series[0].shape[1:]), series[0].dtype)
    for stream, values in enumerate(series):
        joined[: len(values), stream] = values
    return joined


def _first_state(plans: Sequence[Plan], optional: OptionalInputs, capacity: int) -> State:
    fresh = optional.fresh_state(plans[0].settings, len(plans), capacity)
    if all(plan.clip.state is None for plan in plans):
        return fresh
    states = [fresh[0] if plan.clip.state is None else plan.clip.state.to(optional.device) for plan in plans]
    # Joined with a fresh one, which checks them, adds a missing bank and gives the padded capacity.
    return State.cat([fresh[0].resize(padded(max(state.capacity for state in states))), *states])[1:]


def _fill_table(plans: Sequence[Plan], offsets: np.ndarray, optional: OptionalInputs) -> Table:
    size = int(offsets[-1]) + 1
    rows = np.zeros((size, 5), np.float32)
    labels = np.zeros(size, np.int64) if optional.labels else None
    embeddings = np.zeros((size, optional.embedding_dim), np.float32) if optional.embedding_dim else None
    predictions = np.full((size, Predicted.COLUMNS), np.nan, np.float32) if optional.predictions else None
    for plan, start, stop in zip(plans, offsets, offsets[1:], strict=False):
        chosen = plan.clip.rows.take(plan.source_rows, 0)
        with np.errstate(over="ignore"):  # to inf, which the step ignores and counts
            rows[start:stop] = chosen[:, Stored.BOX.start : Stored.LABEL]
            if predictions is not None and plan.clip.predictions is not None:
                predictions[start:stop] = plan.clip.predictions[plan.source_rows]
        if labels is not None and chosen.shape[1] > Stored.LABEL:
            labels[start:stop] = chosen[:, Stored.LABEL]
        if embeddings is not None and plan.clip.embeddings is not None:
            torch.from_numpy(embeddings[start:stop]).copy_(torch.from_numpy(plan.clip.embeddings[plan.source_rows]))
    parts: list[Any] = [rows, labels, embeddings, np.zeros(size, np.int64), np.zeros((size, 4), np.float32)]
    parts += [predictions, None if labels is None else np.zeros(size, np.int64)]
    parts = [part if part is None else torch.from_numpy(part).to(optional.device) for part in parts]
    return Table(*parts)


def _result_rows(plans: Sequence[Plan], offsets: np.ndarray, table: Table) -> Iterator[Tensor]:
    """Each plan's `Tracked.rows`."""
    ids, boxes = table.ids.cpu().numpy(), table.boxes.cpu().numpy()
    labels = None if table.track_labels is None else table.track_labels.cpu().numpy()
    tracked = ids != 0
    # One block for all gets huge pages from NumPy. Faulting in small ones took longer than filling them.
    block = np.empty((np.count_nonzero(tracked), Track.COLUMNS))
    for plan, start, stop in zip(plans, offsets, offsets[1:], strict=False):
        own = np.flatnonzero(tracked[start:stop])
        source_rows, taken = plan.source_rows.take(own), own + start
        source = plan.clip.rows.take(source_rows, 0)
        scores = source[:, Stored.SCORE] * plan.settings.score_scale + plan.settings.score_offset
        classes = 0 if labels is None else labels.take(taken)
        rows, block = block[: len(taken)], block[len(taken) :]
        rows[:, Track.FRAME], rows[:, Track.ID] = source[:, Stored.FRAME], ids.take(taken)
        for column, edge in enumerate(boxes.take(taken, 0).T, Track.BOX.start):  # quicker than all four at once
            rows[:, column] = edge
        rows[:, Track.SCORE], rows[:, Track.LABEL], rows[:, Track.SOURCE] = scores, classes, source_rows
        yield torch.from_numpy(rows)

"""What the step carries from frame to frame, and what it reports: pytrees of tensors with the stream axis first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree


@dataclass
class Motion:
    """Kalman state. Slots are on the last axis, and each of a box's 4 coordinates is filtered on its own.

    Attributes:
        mean: position and, as far as they are used, velocity and acceleration, each `[B, 4, N]`.
        covariance: the upper triangle of their covariance, row by row, each `[B, 4, N]`.
        divergence: `[B, 1, N]` 1 - IoU between the prediction and the detection at the last match.
        fading: `[B, 1, N]` the fading factor less 1.
        spread: `[B, 1, N]` the trace of the position's covariance at the last prediction, before fading and noise.
        drift: `[B, 4, N]` the running mean of the track's misses, in box sizes.
        steady: `[B, 4, N]` slow means of the velocity and of the size.
    """

    mean: tuple[Tensor, ...]
    covariance: tuple[Tensor, ...]
    divergence: Tensor | None = None
    fading: Tensor | None = None
    spread: Tensor | None = None
    drift: Tensor | None = None
    steady: Tensor | None = None


@dataclass
class Statistics:
    """What an adaptive tracker has seen of each stream: sums in which old samples fade. Each begins with their count.

    Attributes:
        motion: `[B, 12]` time steps; misses (4); speeds (2); misses of centre times size (2), and of size squared (2).
        scores: `[B, 3]` the scores of unbroken tracks of class 0, and their squares.
        appearance: `[B, 3]` distances from a track to its own detection, and to another.
        class_scores: `[B, 3, C - 1]` as `scores`, for the other classes.
    """

    motion: Tensor
    scores: Tensor
    appearance: Tensor
    class_scores: Tensor


@dataclass
class Course:
    """Where each track of an adaptive tracker has been. Slots are on the last axis.

    Attributes:
        travel: `[B, 2, N]` how far it has come in the last few seconds, in pixels and without the camera's motion.
        cover: `[B, 1, N]` its greatest IoU with another track in the last step.
    """

    travel: Tensor
    cover: Tensor


@dataclass
class Standing:
    """What an adaptive tracker has gathered about each track. All are `[B, N]`.

    Attributes:
        evidence: that a candidate is a new object. At 1 it gets an id.
        votes: detections of the track's class.
        rival, rival_votes: another class (int64), and its detections.
    """

    evidence: Tensor
    votes: Tensor
    rival: Tensor
    rival_votes: Tensor


@dataclass
class Gallery:
    """The last G tracks that ended, in a ring, for as long as they may return.

    Attributes:
        ids, labels: `[B, G]` int64; the id is 0 in a free entry.
        age: `[B, G]` time since the last detection.
        features: `[B, G, D]` of unit length.
        cursor: `[B]` int64, the oldest entry.
    """

    ids: Tensor
    labels: Tensor
    age: Tensor
    features: Tensor
    cursor: Tensor


@dataclass
class Memory:
    """Appearance of each track. Slots are on axis 1.

    Attributes:
        total: `[B, N, D]` the sum of the features in the bank, or their moving average.
        count: `[B, N]` how many features that is.
        bank: `[B, N, K + 1, D]` a ring of the last K features and one spare entry.
        cursor: `[B, N]` the spare entry, where the next feature goes.
        portrait: `[B, N, D]` where there is a gallery, the sum of all the features that a track has had.
    """

    total: Tensor
    count: Tensor
    bank: Tensor | None = None
    cursor: Tensor | None = None
    gallery: Gallery | None = None
    portrait: Tensor | None = None


@dataclass
class Hypotheses:
    """The courses that undecided tracks may have taken, in H slots of their own. L is `max_delay`.

    Attributes:
        ids: `[B, H]` int64, the track; 0 in free slots.
        group: `[B, H]` int64, equal among tracks that are decided together.
        detections: `[B, H]` int64, how many the group had in the last step.
        depth: `[B, H]` int64, steps since the track became undecided.
        shown: `[B, H]` bool, the course that the track has been reported to take.
        age: `[B, H]` time since the last detection.
        history: `[B, H, L]` int64, 1 + the detection taken in each earlier step, or 0; the latest first.
        record: `[B, H, L, 5]` that detection's box and score.
    """

    ids: Tensor
    group: Tensor
    detections: Tensor
    depth: Tensor
    shown: Tensor
    age: Tensor
    history: Tensor
    record: Tensor
    motion: Motion

    def missed(self) -> Tensor:
        """`[B, H]` steps without a detection."""
        return self.depth - (self.history > 0).sum(2)


@dataclass
class State:
    """The tracks of B streams in N slots each. All zeros is a stream that has seen nothing.

    Attributes:
        ids: `[B, N]` int64, 0 in free slots, and -1 for an adaptive tracker's candidates, which have no id yet.
        age: `[B, N]` time since the last detection.
        hits: `[B, N]` detections so far.
        scores: `[B, N]` the last detection's score.
        labels: `[B, N]` int64, the last detection's class; in an adaptive tracker, the majority's.
        last_id: `[B]` int64, the stream's id counter.
        steps: `[B]` int64, steps that the stream has taken part in.
        lifetime: `[B, N]` time since the track began, where duplicates are removed.

    Example:
        >>> state = Tracker.from_preset("default").init_state(batch_size=4, capacity=16)
        >>> both = State.cat([state[:1], state[2:].resize(32)])
        >>> both.batch_size, both.capacity
        (3, 32)
    """

    ids: Tensor
    age: Tensor
    hits: Tensor
    scores: Tensor
    labels: Tensor
    last_id: Tensor
    steps: Tensor
    motion: Motion
    memory: Memory | None = None
    lifetime: Tensor | None = None
    hypotheses: Hypotheses | None = None
    standing: Standing | None = None
    statistics: Statistics | None = None
    course: Course | None = None

    @property
    def batch_size(self) -> int:
        """The number of streams, B."""
        return self.ids.shape[0]

    @property
    def capacity(self) -> int:
        """The number of slots for tracks that each stream has, N."""
        return self.ids.shape[1]

    def _map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return pytree.tree_map(function, self)

    def to(self, device: torch.device | str) -> "State":
        """The state on another device."""
        return self._map(lambda tensor: tensor.to(device))

    def clone(self) -> "State":
        """A copy that later steps leave alone."""
        return self._map(torch.clone)

    def detach(self) -> "State":
        """A copy without its autograd history, for truncated backpropagation."""
        return self._map(lambda tensor: tensor.detach().clone())

    def __getitem__(self, streams: int | slice | Sequence[int] | Tensor) -> "State":
        """A copy of some streams. An integer gives a batch of one."""
        index: Any = [streams] if isinstance(streams, int) else streams
        return self._map(lambda tensor: tensor[index].clone())

    def reset(self, streams: int | Sequence[int] | Tensor) -> "State":
        """A copy in which `streams` (indices, or a `[B]` mask) start anew, from id 1."""
        index: Any = streams
        chosen = torch.zeros_like(self.last_id, dtype=torch.bool)
        chosen[index] = True
        return self._map(lambda tensor: tensor.masked_fill(per_stream(chosen, tensor), 0))

    def resize(self, capacity: int) -> "State":
        """A copy with `capacity` slots for each stream. Slots that hold a track cannot be dropped."""
        if capacity < 1 or (capacity < self.capacity and bool(self.ids[:, capacity:].any())):
            raise ValueError(f"capacity {capacity} would drop tracks: {max(self.slots_in_use(), 1)} slots are needed")

        def fit(tensor: Tensor, axis: int) -> Tensor:
            shape = list(tensor.shape)
            shape[axis] = max(capacity - self.capacity, 0)
            return torch.cat([tensor.narrow(axis, 0, min(capacity, self.capacity)), tensor.new_zeros(shape)], axis)

        memory = self.memory and replace(self.memory, gallery=None)
        rest = replace(self, motion=Motion((), ()), memory=memory, hypotheses=None, statistics=None, course=None)
        rest = rest._map(lambda tensor: fit(tensor, 1) if tensor.ndim > 1 else tensor)
        motion, course = pytree.tree_map_only(Tensor, lambda tensor: fit(tensor, -1), (self.motion, self.course))
        memory = self.memory and rest.memory and replace(rest.memory, gallery=self.memory.gallery)
        rest = replace(rest, motion=motion, course=course, memory=memory)
        return replace(rest, hypotheses=self.hypotheses, statistics=self.statistics)

    def slots_in_use(self) -> int:
        """The least capacity that keeps every track. Reads from the device."""
        slots = torch.arange(1, self.capacity + 1, device=self.ids.device)
        return int((slots * (self.ids != 0)).max())

    @staticmethod
    def cat(states: Sequence["State"]) -> "State":
        """Join the streams of several `states` of one configuration, at the largest of their capacities."""
        capacity = max(state.capacity for state in states)
        states = [state if state.capacity == capacity else state.resize(capacity) for state in states]
        if memory := next((state.memory for state in states if state.memory is not None), None):
            states = [state if state.memory else replace(state, memory=_blank(memory, state)) for state in states]
        try:
            return pytree.tree_map(lambda *tensors: torch.cat(tensors), *states)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"states of different settings, embeddings or devices cannot be joined: {error}") from None


def _blank(memory: Memory, state: State) -> Memory:
    return pytree.tree_map(lambda tensor: tensor.new_zeros(state.batch_size, *tensor.shape[1:]), memory)


def per_stream(mask: Tensor, like: Tensor) -> Tensor:
    """A view of `mask` `[B]` that broadcasts against `like` `[B, ...]`."""
    return mask.reshape(-1, *[1] * (like.ndim - 1))


def taken(source: Tensor, index: Tensor) -> Tensor:
    """`[B, M]` or `[B, C, M]` at `index` `[B, N]` on the last axis; where that is -1, at the first."""
    index = index.clamp(min=0)
    if source.ndim == 3:
        index = index[:, None].expand(-1, source.shape[1], -1)
    return source.gather(-1, index)


def rows_of(source: Tensor, index: Tensor) -> Tensor:
    """`[B, X, ...]` at `index` `[B, N]` on axis 1; where that is -1, at the first."""
    return source[torch.arange(index.shape[0], device=index.device)[:, None], index.clamp(min=0)]


@dataclass
class Revisions:
    """What postponed decisions change in earlier steps. Entry `[b, h, l]` is about track `ids[b, h]`, l + 1 steps ago.

    Attributes:
        valid: `[B, H, L]` the entries that replace what was reported; all others hold no meaning.
        ids, labels: `[B, H]` int64.
        detection_index: `[B, H, L]` int64, the detection of that step that the track takes after all, or -1 for none.
        boxes: `[B, H, L, 4]` that detection's box.
        scores: `[B, H, L]` and its score.
    """

    valid: Tensor
    ids: Tensor
    labels: Tensor
    detection_index: Tensor
    boxes: Tensor
    scores: Tensor


@dataclass
class Tracks:
    """One step's result, slot by slot.

    Attributes:
        valid: `[B, N]` tracks that were seen in this frame.
        ids: `[B, N]` int64, from 1 in each stream; 0 in free slots and for candidates that have no id yet.
        boxes: `[B, N, 4]` x1, y1, x2, y2, filtered where `valid` and predicted where `lost`.
        scores: `[B, N]` the last detection's score.
        detection_index: `[B, N]` int64, the detection that the track took in this frame, or -1.
        labels: `[B, N]` int64 classes.
        lost: `[B, N]` tracks that were not seen in this frame and are still kept.
        overflow: `[B]` int64, new tracks that found no free slot.
        ignored: `[B]` int64, detections with a malformed box or score.
        optimal: `[B]` false where `solver_budget` ran out, so that a better matching may exist.
        affinity: `[B, N, M]` on request, the matrix that was matched: 1 - distance / limit, or -inf if forbidden.
        revisions: changes to earlier steps, from a tracker that keeps hypotheses.

    Example:
        >>> tracker = Tracker.from_preset("default")
        >>> frame = Detections(torch.tensor([[[10.0, 20, 50, 120]]]), torch.tensor([[0.9]]))
        >>> state, tracks = tracker(tracker.init_state(batch_size=1), frame)
        >>> tracks.ids[tracks.valid].tolist(), tracks.detection_index[tracks.valid].tolist()
        ([1], [0])
    """

    valid: Tensor
    ids: Tensor
    boxes: Tensor
    scores: Tensor
    detection_index: Tensor
    labels: Tensor
    lost: Tensor
    overflow: Tensor
    ignored: Tensor
    optimal: Tensor
    affinity: Tensor | None = None
    revisions: Revisions | None = None


for _kind in (Motion, Statistics, Course, Standing, Gallery, Memory, Hypotheses, State, Revisions, Tracks):
    torch.export.register_dataclass(_kind, serialized_type_name=f"mpt_torch.{_kind.__name__}")
    torch.serialization.add_safe_globals([_kind])

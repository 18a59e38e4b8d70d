"""What users of other trackers trip over."""

import math

import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from mpt_torch import Detections, Tracker

A, B, C = [10.0, 10, 50, 110], [200.0, 10, 240, 110], [400.0, 10, 440, 110]


def seen(*boxes, score=0.9, streams=1, **others):
    tensor = torch.tensor(boxes).reshape(1, -1, 4).repeat(streams, 1, 1)
    return Detections(tensor, torch.full(tensor.shape[:2], score), **others)


def ids(tracks, stream=0):
    return tracks.ids[stream, tracks.valid[stream]].tolist()


def finite(state):
    return all(leaf.isfinite().all() for leaf in pytree.tree_leaves(state))


@pytest.fixture(params=["imprasso", "default"])
def tracker(request):
    return Tracker.from_preset(request.param)


def after(tracker, *frames, state=None, **arguments):
    state = tracker.init_state(len(frames[0].boxes)) if state is None else state
    for detections in frames:
        state, tracks = tracker(state, detections, **arguments)
    return state, tracks


def test_resetting_one_stream_leaves_the_other(tracker):
    state, _ = after(tracker, seen(A, B, streams=2))
    _, tracks = after(tracker, *[seen(B, C, streams=2)] * 3, state=state.reset(0))
    assert (ids(tracks, 0), ids(tracks, 1)) == ([1, 2], [2, 3])


def test_tracks_age_through_empty_frames_and_show_where_they_are(tracker):
    walk = [seen([10.0 + 4 * t, 10, 50 + 4 * t, 110]) for t in range(20)]
    _, tracks = after(tracker, *walk, *[seen()] * 5)
    assert ids(tracks) == []
    assert tracks.ids[tracks.lost].tolist() == [1]
    assert tracks.boxes[tracks.lost][0, 0] == pytest.approx(10 + 4 * 24, abs=6)


def test_a_long_absence_gives_a_new_id(tracker):
    assert ids(after(tracker, seen(A), *[seen()] * 100, *[seen(A)] * 3)[1]) == [2]
    state, _ = after(tracker, seen(A), seen(A), dt=torch.tensor([101]))
    assert ids(after(tracker, *[seen(A)] * 3, state=state)[1]) == [2]


def test_malformed_boxes_are_ignored_and_counted(tracker):
    bad = [[10.0, 10, 10, 110], [50.0, 110, 10, 10], [math.nan] * 4, [0, 0, math.inf, 9], [0, 0, 1e30, 1e30]]
    valid = torch.tensor([[True] * 6 + [False]])
    state, tracks = after(tracker, *[seen(*bad, A, [math.nan] * 4, valid=valid)] * 3)
    assert (ids(tracks), tracks.ignored.tolist()) == ([1], [5])
    assert torch.equal(tracks.boxes, after(tracker, *[seen(A)] * 3)[1].boxes)
    assert finite(state)
    assert after(tracker, seen(A, score=math.nan))[1].ignored.tolist() == [1]


@pytest.mark.parametrize("threshold", ["min_score", "high_score", "birth_score", None])
def test_a_score_at_a_threshold_or_of_one_is_matched(tracker, threshold):
    score = getattr(tracker.settings, threshold) if threshold else 1.0
    state, tracks = after(tracker, seen(A, score=1.0), *[seen(A, score=score)] * 30)
    assert ids(tracks) == [1]
    assert finite(state)


def test_identical_boxes_take_a_bounded_number_of_operators(tracker):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            self.count += 1
            return function(*arguments, **(keywords or {}))

    state, first = after(tracker, seen(*[A] * 50))
    with Counter() as counter:
        _, tracks = tracker(state, seen(*[A] * 50))
    assert counter.count < 15_000  # a few microseconds each
    assert ids(tracks) == ids(first)


def test_overflow_is_reported(tracker):
    _, tracks = after(tracker, seen(A, B, C), state=tracker.init_state(1, capacity=2))
    assert (ids(tracks), tracks.overflow.tolist()) == ([1, 2], [1])


@pytest.mark.parametrize(("class_aware", "expected"), [(True, [2]), (False, [1])])
def test_a_track_keeps_to_its_class(class_aware, expected):
    frames = [seen(A, labels=torch.tensor([[label]])) for label in (0, 7)]
    _, tracks = after(Tracker.from_preset("imprasso", class_aware=class_aware), *frames)
    assert (ids(tracks), tracks.labels[tracks.valid].tolist()) == (expected, [7])


def test_detection_index_is_in_the_callers_order(tracker):
    _, tracks = after(tracker, seen(A, B, C), seen(C, [math.nan] * 4, A, B))
    assert tracks.detection_index[tracks.valid].tolist() == [2, 3, 0]


def test_a_million_frames_of_short_tracks_leave_the_state_finite_and_its_size_alone():
    """A thousand streams for a thousand frames, with counters where a million frames would leave them."""
    tracker = Tracker.from_preset("imprasso", max_age=2)
    state = tracker.init_state(1000, capacity=4)
    state.last_id += 2**25
    shapes = [leaf.shape for leaf in pytree.tree_leaves(state)]
    zoom = torch.diag(torch.tensor([1.2, 1.2, 1])).repeat(1000, 1, 1)  # would overflow a slot that is never wiped
    for frame in range(1000):
        state, tracks = tracker(state, seen([A, B, C][frame % 3], streams=1000), warp=zoom)
        assert not tracks.overflow.any()
    assert finite(state)
    assert state.last_id.min() > 2**25 + 300
    assert [leaf.shape for leaf in pytree.tree_leaves(state)] == shapes


@pytest.mark.parametrize("fill", [0.0, 1.0, math.nan, math.inf])
def test_a_singular_warp_is_the_identity(tracker, fill):
    _, tracks = after(tracker, *[seen(A)] * 3, warp=torch.full((1, 3, 3), fill))
    assert torch.equal(tracks.boxes, after(tracker, *[seen(A)] * 3)[1].boxes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boxes": torch.zeros(2, 4)}, r"boxes must have shape \[1, M, 4\], not \[2, 4\]"),
        ({"boxes": torch.zeros(1, 2, 4).numpy()}, "boxes must be a torch.Tensor"),
        ({"boxes": torch.zeros(1, 2, 4).long()}, "boxes must have a floating-point dtype"),
        ({"boxes": torch.zeros(1, 2, 4, device="meta")}, "boxes must be on the state's device, cpu"),
        ({"scores": torch.zeros(1, 3)}, r"scores must have shape \[1, 2\]"),
        ({"valid": torch.ones(1, 2)}, "valid must have a bool dtype"),
        ({"embeddings": torch.ones(1, 2, 5)}, r"embeddings must have shape \[1, 2, 8\]"),
        ({"labels": torch.ones(1, 2)}, "labels must have an integer dtype"),
        ({"warp": torch.eye(3)}, r"warp must have shape \[1, 3, 3\]"),
        ({"dt": torch.ones(2)}, r"dt must have shape \[1\]"),
        ({"active": torch.ones(1)}, "active must have a bool dtype"),
    ],
)
def test_a_wrong_argument_is_named(tracker, change, message):
    fields = {**vars(seen(A, B)), **change}
    arguments = {name: fields.pop(name, None) for name in ("warp", "dt", "active")}
    with pytest.raises((TypeError, ValueError), match=message):
        tracker(tracker.init_state(1, embedding_dim=8), Detections(**fields), **arguments)

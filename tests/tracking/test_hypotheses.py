"""Multi-hypothesis tracking: the search for groups, the paper's three situations, and revisions."""

from itertools import product

import numpy as np
import pytest
import torch

from mpt_torch import Tracker, track_videos
from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.engines.revisions import apply_revisions
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.hypotheses.review import NO_GROUP, similar_groups
from mpt_torch.tracking.presets import load_preset
from tests.support.stepping import assert_same_tracks, frame_of

OFF = {"postpone_missing": False, "postpone_surplus": False}
BOTH = {"postpone_missing": True, "postpone_surplus": True}
CROWD = simulate(5, 18, 40, duplicate_rate=0.15, miss_rate=0.15)


def plain_groups(distance, delta):
    """Section 2: a search from each detection, then the merging. Sets of ("T", row) and ("D", column)."""
    allowed = [entry for entry in product(*map(range, distance.shape)) if distance[entry] < 1]
    groups = []
    for column in {column for _, column in allowed}:
        found = [(distance[:, column].argmin(), column)]
        for i, j in found:
            near = [(k, m) for k, m in allowed if (k == i or m == j) and abs(distance[k, m] - distance[i, j]) < delta]
            found += [entry for entry in near if entry not in found]
        group = {("T", i) for i, _ in found} | {("D", j) for _, j in found}
        groups = [other for other in groups if not other & group] + [group.union(*(g for g in groups if g & group))]
    return {frozenset(group) for group in groups}


def test_similar_assignments_and_their_merging():
    distance = np.random.default_rng(0).uniform(0, 2.5, (60, 7, 6))
    margin, apart = torch.full((60, 1), 0.1), torch.zeros(60, 7, 7, dtype=torch.bool)
    groups = similar_groups(torch.tensor(1 - distance), margin, apart)
    for own, tracks, detections in zip(distance, groups.of_track.tolist(), groups.of_detection.tolist(), strict=True):
        members = [(("T", i), g) for i, g in enumerate(tracks)] + [(("D", j), g) for j, g in enumerate(detections)]
        ours = {frozenset(member for member, g in members if g == group) for group in set(detections) - {NO_GROUP}}
        assert ours == plain_groups(own, 0.1)


def video(*frames):
    """Boxes of 100 by 200 pixels, given by their left edges in each frame."""
    return np.array([[t, left, 0, left + 100, 200, 0.9] for t, lefts in enumerate(frames, 1) for left in lefts], float)


def ids_by_frame(rows, preset="multi-hypothesis", **settings):
    """For each frame, the id that each detection ends up with; 0 for none."""
    result = track_videos([rows], preset, "none", False, **settings)[0].numpy()
    ids = np.zeros(len(rows), int)
    ids[result[:, 8].astype(int)] = result[:, 1]
    return [ids[rows[:, 0] == frame].tolist() for frame in range(1, int(rows[-1, 0]) + 1)]


# Two stand side by side. The first is missed just as the second's box strays a little nearer to the first.
MISSING = video(*[[0, 40]] * 6, [19], [0, 30], [0, 40])
# A duplicate that fits a little better than the true box, as the person sets off to the right.
DUPLICATE = video(*[[0]] * 6, [-14, 16], [26], [36])
# Somebody steps out to the left, while the known person moves a little to the right.
NEWCOMER = video(*[[0]] * 6, [-10, 12], [-50, 16], [-70, 18])


@pytest.mark.parametrize("preset", ["multi-hypothesis", "bytetrack", "strongtbd"])
def test_a_missing_detection_goes_to_the_track_that_it_leads_to(preset):
    assert ids_by_frame(MISSING, preset, **OFF)[6] == [1]
    assert ids_by_frame(MISSING, preset, **OFF | {"postpone_missing": True})[5:] == [[1, 2], [2], [1, 2], [1, 2]]


def test_a_duplicate_is_removed():
    assert ids_by_frame(DUPLICATE, **OFF)[6:] == [[1, 2], [2], [2]]
    assert ids_by_frame(DUPLICATE)[6:] == [[0, 1], [1], [1]]


def test_a_new_person_starts_at_the_first_sighting_and_takes_nobodys_id():
    assert ids_by_frame(NEWCOMER, **OFF)[6:] == [[1, 2], [1, 2], [1, 2]]  # a switch of identity
    assert ids_by_frame(NEWCOMER)[6:] == [[2, 1], [2, 1], [2, 1]]


def test_each_case_has_its_own_switch():
    assert ids_by_frame(MISSING, postpone_missing=False) == ids_by_frame(MISSING, **OFF)
    assert ids_by_frame(NEWCOMER, postpone_surplus=False) == ids_by_frame(NEWCOMER, **OFF)


def test_lost_tracks_can_be_left_out():
    rows = video(*[[0, 40]] * 6, [0], [19], [0, 30])
    assert (ids_by_frame(rows)[7], ids_by_frame(rows, postpone_lost=False)[7]) == ([2], [1])


@pytest.mark.parametrize("limit", [{"max_hypotheses": 3}, {"hypothesis_slots": 3}, {"max_delay": 1}, {"max_age": 1}])
def test_a_group_beyond_a_limit_keeps_the_ordinary_matching(limit):
    rows = video(*[[0, 40]] * 6, [19], [19], [0, 30])
    assert ids_by_frame(rows) != ids_by_frame(rows, **OFF)
    assert ids_by_frame(rows, postpone_surplus=False, **limit) == ids_by_frame(rows, **OFF, **limit)


@pytest.mark.parametrize("preset", ["multi-hypothesis", "imprasso", "botsort"])
def test_the_steps_revisions_give_the_runners_result_and_no_detection_serves_twice(preset):
    tracker = Tracker.from_preset(preset, max_hypotheses=6, **BOTH)
    state, taken, revised = tracker.init_state(1), {}, 0
    for frame in range(1, 41):
        state, tracks = tracker(state, *frame_of([CROWD], frame))
        for slot in tracks.valid[0].nonzero()[:, 0]:
            taken[frame, int(tracks.ids[0, slot])] = int(tracks.detection_index[0, slot])
        for slot, back in tracks.revisions.valid[0].nonzero().tolist():
            key = frame - back - 1, int(tracks.revisions.ids[0, slot])
            taken[key], revised = int(tracks.revisions.detection_index[0, slot, back]), revised + 1
        pool = state.hypotheses
        assert pool.group[pool.ids > 0].bincount(minlength=1).max() <= 6
    taken = {(frame, number, index) for (frame, number), index in taken.items() if index >= 0}
    assert revised > 5
    assert len({(frame, index) for frame, _, index in taken}) == len(taken)
    extras = {"embeddings": [CROWD.embeddings], "warps": [CROWD.warps], "max_hypotheses": 6, **BOTH}
    rows = track_videos([CROWD.detections], preset, "none", False, **extras)[0].numpy()
    index = rows[:, 8] - np.searchsorted(CROWD.detections[:, 0], rows[:, 0])
    assert set(zip(rows[:, 0], rows[:, 1], index, strict=True)) == taken


@pytest.mark.parametrize("stride", [1, 2])
def test_a_clip_in_pieces_revises_the_pieces_before(stride):
    settings, frames = load_preset("multi-hypothesis"), CROWD.detections[:, 0]
    (whole,) = run_plans([plan_clip(Clip(CROWD.detections), settings, stride)], compile=False)
    rows, state, reached_back = np.zeros((0, 9)), None, 0
    for first in range(1, 41, 4):
        own = CROWD.detections[(frames >= first) & (frames < first + 4)]
        clip = Clip(own, first_frame=first, last_frame=first + 3, state=state)
        (piece,) = run_plans([plan_clip(clip, settings, stride)], compile=False, keep_states=True)
        rows, state = np.concatenate([apply_revisions(rows, piece.revisions), piece.rows]), piece.state
        reached_back += len(piece.revisions)
    assert reached_back
    assert_same_tracks(*(part[np.lexsort(part[:, 1::-1].T), :8] for part in (rows, whole.rows.numpy())))

"""Tracks that swap their objects as they meet."""

import numpy as np
import pytest
import torch
from torchvision.ops import box_iou

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.link import encounters, link
from mpt_torch.offline.link.cuts import TRACKER_ID, pieces_of
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.network import Judge, linker_of
from mpt_torch.offline.link.paths import Camera, Paths
from mpt_torch.offline.rows import BOX, FRAME, ID, SOURCE
from mpt_torch.tracking.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def crossing(swapped, seed=0, frames=160):
    """A near and a far walker pass each other. As they overlap, each box slides over to the other's if `swapped`."""
    time, random = np.arange(frames) - frames / 2, np.random.default_rng(seed)
    near = np.array([480, 100, 530, 225]) + 2.0 * time[:, None] * [1, 0, 1, 0]
    far = np.array([484, 98, 526, 203]) - 1.5 * time[:, None] * [1, 0, 1, 0]
    share = swapped / (1 + np.exp(-time[:, None] / 2.5))
    boxes = np.concatenate([near + share * (far - near), far + share * (near - far)])
    return tracks_of(np.tile(np.arange(1, frames + 1), 2), np.repeat([1, 2], frames), boxes, random)


def tracks_of(frames, ids, boxes, random):
    boxes, scores = boxes + random.normal(0, 0.7, boxes.shape), random.uniform(0.8, 0.95, len(ids))
    return np.column_stack([frames, ids, boxes, scores, 0 * ids, np.arange(len(ids))])


def wanderers(seed):
    """Six who come and go on a few metres."""
    random = np.random.default_rng(seed)
    spans = [np.arange(random.integers(1, 60), random.integers(70, 150)) for _ in range(6)]
    corners = np.concatenate([random.normal(0, [4, 1], (len(own), 2)).cumsum(0) for own in spans])
    ids = np.repeat(np.arange(1, 7), list(map(len, spans)))
    return tracks_of(np.concatenate(spans), ids, np.hstack([corners, corners + np.array([40, 100])]), random)


def evidence_of(rows, **more):
    return Evidence(rows[:, [0, 2, 3, 4, 5, 6, 7]], **more)


def prepared(rows):
    evidence = evidence_of(rows)
    paths = Paths(rows, Camera(evidence, rows[:, BOX]), evidence, Settings())
    rows = pieces_of(paths, habits := Habits(paths, None, False))
    rows[:, ID] = rows[:, TRACKER_ID]
    return paths.of(rows), habits


def first_goes_on_as(result, frames=160):
    """Which of the given tracks has the last row of the track that begins as the first one."""
    identity = result[result[:, SOURCE] == 0, ID]
    return 1 + result[result[:, ID] == identity, SOURCE][-1] // frames


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("swapped", [False, True])
def test_a_gradual_swap_is_undone_and_a_plain_crossing_is_kept(swapped, seed):
    rows = crossing(swapped, seed)
    result = link(rows, Settings(), evidence_of(rows))
    assert len(result) == len(rows) and first_goes_on_as(result) == 1 + swapped


def test_tracks_of_two_classes_never_swap():
    rows = crossing(True)
    rows[160:, 7] = 2
    assert first_goes_on_as(link(rows, Settings(), evidence_of(rows))) == 1


def test_looks_overrule_a_swap():
    rows, looks = crossing(True), np.eye(16)[np.repeat([0, 1], 160)]
    looks += np.random.default_rng(0).normal(0, 0.05, looks.shape)
    assert first_goes_on_as(link(rows, Settings(), evidence_of(rows, embeddings=looks))) == 1


@pytest.mark.parametrize("seed", range(4))
def test_meetings_and_their_spans_are_those_of_a_plain_search(seed):
    paths, habits = prepared(rows := wanderers(seed))
    overlap = box_iou(*[torch.from_numpy(rows[:, BOX])] * 2).numpy()
    inner = [row for row in range(1, len(rows) - 1) if rows[row - 1, ID] == rows[row + 1, ID]]
    looked_at = [row for row in inner if (rows[row, FRAME] - rows[:, FRAME].min()) % 3 == 0]
    near = [(a, b) for a in looked_at for b in looked_at if a < b and rows[a, FRAME] == rows[b, FRAME]]
    near = {pair: overlap[pair] for pair in near if overlap[pair] > 0.2}
    expected = [
        (a, b)
        for (a, b), own in near.items()
        if all(near.get((a + lag, b + lag), 0) <= own for lag in range(-12, 13) if same_tracks(rows, a, b, lag))
    ]
    pairs, _ = encounters.meetings(paths, habits)
    assert expected and sorted(map(tuple, pairs.T)) == sorted(expected)

    means, counts = encounters._span_means(paths, habits, pairs)
    bounds = [0, 2, 4, 9, 16, 27, 42, 66, 105]
    for number, (a, b) in enumerate(pairs.T):
        for side, way in enumerate((-1, 1)):
            for span in range(8):
                lags = [way * (lag + 1) for lag in range(bounds[span], bounds[span + 1])]
                lags = np.array([lag for lag in lags if same_tracks(rows, a, b, lag)], int)
                assert counts[number, side, span] == len(lags)
                if len(lags):
                    feet = [rows[row + lags, 5].mean() for row in (a, b)]
                    np.testing.assert_allclose(means[:, number, side, span, 2], feet, rtol=1e-5)


def same_tracks(rows, a, b, lag):
    return all(0 <= row + lag < len(rows) and rows[row + lag, ID] == rows[row, ID] for row in (a, b))


def test_the_verdict_is_the_same_for_either_order_and_in_a_mirror():
    def odds(rows, order):
        paths, habits = prepared(rows)
        pairs, overlap = encounters.meetings(paths, habits)
        with torch.no_grad():
            described = encounters.encounters_of(paths, habits, pairs[::order], overlap)
            return Judge(linker_of(None)).swaps(paths, pairs, described)

    mirrored = (rows := wanderers(0)).copy()
    mirrored[:, [2, 4]] = -rows[:, [4, 2]]
    assert np.ptp(odds(rows, 1)) > 1
    np.testing.assert_allclose([odds(rows, -1), odds(mirrored, 1)], [odds(rows, 1)] * 2, atol=1e-3)

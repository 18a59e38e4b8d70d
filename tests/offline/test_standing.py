"""What keeps still is kept, keeps its id while hidden, and is dropped only on the evidence of its pixels."""

import numpy as np
import pytest

from mpt_torch.offline.rows import FRAME, ID, SOURCE
from tests.offline.test_link import count, given, linked, run, walk

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def parked(identity, frames, x=500, score=0.9, **more):
    rows = walk(identity, frames, x=x, speed=0, score=score, **more)
    rows[:, 2:6] += np.random.default_rng(identity).normal(0, 0.7, (len(rows), 4))
    return rows


@pytest.mark.parametrize("hidden", [150, 600, 3000])
def test_what_stands_keeps_its_id_while_it_is_hidden(hidden):
    later = range(301 + hidden, 601 + hidden)
    result = linked(parked(1, range(1, 301)), parked(2, range(1, 301), 560), parked(3, later, 560), parked(4, later))
    assert count(result) == 2
    for identity in (1, 2):
        own = result[result[:, ID] == identity]
        np.testing.assert_array_equal(own[:, FRAME], range(1, later.stop))
        assert np.ptp(own[:, 2]) < 10


def test_a_place_that_somebody_left_is_free_for_another():
    leaves = walk(1, range(301, 361), x=500 - 3 * 300)
    assert count(linked(parked(1, range(1, 301)), leaves, parked(2, range(800, 1100)))) == 2


def test_a_short_rest_bridges_no_long_absence():
    assert count(linked(parked(1, range(1, 31)), parked(2, range(2000, 2030)))) == 2


def test_a_stranger_in_the_same_seat_gets_another_id():
    looks = np.eye(8)[np.repeat([0, 1], 300)]
    assert count(linked(parked(1, range(1, 301)), parked(2, range(700, 1000)), embeddings=looks)) == 2


def room(shifts):
    """Pictures of a pattern, which sways by up to `shifts` pixels while the light changes."""
    pattern = np.random.default_rng(0).integers(40, 200, (60, 160, 1)).repeat(5, 0).repeat(5, 1).repeat(3, 2)
    return lambda frame: (np.roll(pattern, frame % (shifts + 1), 1) * (1 - frame / 1000)).astype(np.uint8)


@pytest.mark.parametrize(
    ("picture_of", "score", "note"),
    [(room(0), 0.5, "dropped 1 track"), (room(3), 0.5, None), (None, 0.5, "kept 1 track"), (room(0), 0.85, None)],
    ids=["a post", "somebody seated", "no pictures", "a clear box"],
)
def test_only_pixels_drop_a_long_track(picture_of, score, note):
    tracks, evidence = given(
        parked(1, range(1, 201), score=score), walk(2, range(1, 201), y=400), picture_of=picture_of
    )
    result = run(tracks, evidence, birth_score="auto")
    assert (result[:, SOURCE] < 200).sum() == (0 if note == "dropped 1 track" else 200)
    assert set(result[:, ID]) == set(range(1, count(result) + 1))
    assert [said.startswith(note) and "(520, 150)" in said and "`ignore`" in said for said in evidence.notes] == (
        [True] if note else []
    )

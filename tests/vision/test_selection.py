"""Embedding by need, on scenes whose needs are plain."""

import json

import numpy as np
import pytest

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.vision.profiles import PROFILES
from mpt_torch.vision.selection import Refresh, Selection, select

REFRESH = Refresh(alone=2, among_rivals=0.2)


def person(x, score=0.8):
    return [x, 0, x + 40, 100, score]


def chosen(frames, rate=10, state=None, first=0, refresh=REFRESH):
    """For each frame the indices that are embedded, and the last state."""
    state, result = state or Selection(), []
    for number, rows in enumerate(frames, first):
        rows = np.reshape(rows, (-1, 5))
        mask, state = select(state, rows[:, :4], rows[:, 4], number / rate, refresh)
        result.append(np.flatnonzero(mask).tolist())
    return result, state


def frames_of(index, result):
    return [number for number, own in enumerate(result) if index in own]


@pytest.mark.parametrize("rate", [5, 10, 30])
def test_somebody_alone_is_embedded_at_first_and_then_slowly(rate):
    result, _ = chosen([[person(number * 20 / rate)] for number in range(5 * rate)], rate)
    assert frames_of(0, result) == [0, 2 * rate, 4 * rate]


def test_a_return_is_embedded_and_a_flicker_is_not():
    there = [number not in (3, 10, 11, 12, 13) for number in range(18)]
    assert frames_of(0, chosen([[person(0)] * own for own in there])[0]) == [0, 14]


def test_a_newcomer_who_may_be_known_is_embedded_in_each_first_frame():
    assert frames_of(0, chosen([[person(0)]] * 12, refresh=Refresh(2, 0.2, newcomer=0.25))[0]) == [0, 1, 2]


def test_rivals_are_embedded_often_while_they_overlap():
    result, _ = chosen([[person(10 * number), person(100), person(900)] for number in range(19)])
    for index in (0, 1):  # they overlap from frame 8 to frame 12
        assert {0, 8, 10} < set(frames_of(index, result)) <= {0, *range(8, 14)}
    assert frames_of(2, result) == [0]


@pytest.mark.parametrize("scale", [1, 0.45])
def test_whatever_the_birth_threshold_the_first_box_above_it_is_embedded(scale):
    scores = np.random.default_rng(0).uniform(0.5, 0.9, 19) * scale
    result, _ = chosen([[person(0, score), person(300, 0.15 * scale)] for score in scores])
    assert {int(np.argmax(scores >= threshold)) for threshold in scores} == set(frames_of(0, result))
    assert not frames_of(1, result)


def test_a_crowd_needs_a_fraction_and_goes_on_exactly_from_json():
    rows = simulate(0, 12, 120).detections
    frames = [rows[rows[:, 0] == number, 1:6] for number in range(1, 121)]
    whole, (head, state) = chosen(frames, 30)[0], chosen(frames[:50], 30)
    assert head + chosen(frames[50:], 30, Selection(*json.loads(json.dumps(state))), 50)[0] == whole
    assert 12 < sum(map(len, whole)) < 0.35 * len(rows)


def test_only_fast_skips_frames_and_never_below_its_rate():
    rates = [None, 7, 15, 25, 30000 / 1001, 60]
    assert [PROFILES["fast"].stride_for(rate) for rate in rates] == [1, 1, 1, 2, 3, 6]
    assert {PROFILES[name].stride_for(rate) for name in ("balanced", "accurate") for rate in rates} == {1}

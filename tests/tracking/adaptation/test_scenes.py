"""Faults that users of trackers report, from any side and with a detector's noise, online and after `link`."""

import functools

import numpy as np
import pytest

from tests.support.scenes import assert_holds, path, tracked, walker

pytestmark = pytest.mark.filterwarnings("ignore:.*no track started")
RANDOM = np.random.default_rng(1)


def cut_by_border():
    rows = path(1, range(1, 150), 900, lambda f: -70 + 8 * f, (200, 150))
    rows[:, [3, 5]] = rows[:, [3, 5]].clip(0, 1080)
    return rows[rows[:, 5] - rows[:, 3] >= 38]


SCENES = {
    "a car drives down the image": [path(1, range(1, 61), 500, lambda f: 50 + 10 * f, (80, 60))],
    "a fast one does": [path(1, range(1, 31), 500, lambda f: 50 + 30 * f, (80, 60))],
    "a car comes down after people have walked across": [
        walker(range(1, 121), size=(60, 60)),
        path(2, range(70, 121), 1200, lambda f: 15 * (f - 60), (80, 60)),
    ],
    "a queue seen from above": [
        path(i + 1, range(10 * i + 1, 10 * i + 81), 500, lambda f, i=i: 40 + 8 * (f - 10 * i), (60, 60))
        for i in range(7)
    ],
    "a turn at a corner": [
        path(1, range(1, 121), lambda f: 200 + 5 * f.clip(0, 60), lambda f: 200 + 5 * (f - 60).clip(0), (60, 60))
    ],
    "a car cut by the border": [cut_by_border()],
    "legs behind a counter": [
        walker(np.r_[1:40, 80:121]),
        path(1, range(40, 80), lambda f: 200 + 3 * f, 465, (80, 130)),
    ],
    "a second out of sight": [walker(np.r_[1:50, 80:121])],
    "a companion close beside": [
        walker(range(1, 121)),
        path(2, range(20, 121), lambda f: 225 + 3 * f, 495, score=0.85),
    ],
    "a double box in the first frame": [walker(range(1, 61)), path(0, [1], 209, 504, score=0.85)],
    "a double box for three frames": [
        walker(range(1, 61)),
        path(0, [30, 31, 32], lambda f: 206 + 3 * f, 504, score=0.85),
    ],
    "a car that is sometimes called a truck": [walker(range(1, 91), label=lambda f: np.where(f % 5 == 2, 7, 2))],
    "a rider and the bicycle": [walker(range(1, 91)), path(2, range(1, 91), lambda f: 204 + 3 * f, 510, label=1)],
    "a dog where a person was lost": [
        walker(range(1, 41)),
        path(2, range(50, 121), lambda f: 200 + 3 * f, 500, label=16),
    ],
    "a small, fast ball": [path(1, range(1, 41), lambda f: 100 + 18 * f, 500, (12, 12))],
    "a detector that never scores above 0.45": [walker(range(1, 121), score=0.45)],
    "every score is 0.25": [walker(range(1, 121), score=0.25)],
    "an empty room with faint false boxes": [
        path(0, range(1, 151), *RANDOM.uniform(100, 1000, (2, 150)), (40, 90), RANDOM.uniform(0.1, 0.45, 150))
    ],
}
LINKED = {
    "confident false boxes of one frame": [
        walker(range(1, 121), score=0.8),
        path(0, range(10, 110, 18), lambda f: 10 * f, 150, (60, 120), 0.8),
    ],
}
VIEWS = ("as it is", "turned", "noisy")


def viewed(scene, view):
    rows = np.vstack(scene)
    if view == "turned":
        rows[:, 2:6] = rows[:, [3, 2, 5, 4]]
    elif view == "noisy":
        sizes = np.tile(rows[:, 4:6] - rows[:, 2:4], 2)
        rows[:, 2:7] += np.random.default_rng(0).normal(0, 0.015, (len(rows), 5)) * np.c_[sizes, np.ones(len(rows))]
    return [rows]


@functools.cache
def results(post):
    """All scenes in one batch."""
    cases = [(name, view) for name in SCENES | LINKED for view in VIEWS]
    scenes = [viewed((SCENES | LINKED)[name], view) for name, view in cases]
    return dict(zip(cases, zip(scenes, tracked(scenes, post), strict=True), strict=True))


@pytest.mark.parametrize(
    ("name", "post"), [*((name, "none") for name in SCENES), *((name, "link") for name in SCENES | LINKED)]
)
def test_the_scene_holds(name, post):
    for view in VIEWS:
        assert_holds(*results(post)[name, view])


def test_a_track_s_class_is_its_majority():
    online, linked = (
        results(post)["a car that is sometimes called a truck", "as it is"][1] for post in ("none", "link")
    )
    assert set(online[:, 7]) == set(linked[:, 7]) == {2}
    late = [walker(range(1, 61), label=lambda f: np.where(f <= 3, 7, 2))]
    assert tracked([late])[0][:, 7].tolist() == [7] * 6 + [2] * 54
    assert set(tracked([late], "link")[0][:, 7]) == {2}


def test_somebody_who_stands_still_is_no_fixture():
    scene = [walker(range(1, 91)), path(2, range(1, 91), 900, 300, score=0.85)]
    assert_holds(scene, tracked([scene], "link")[0])

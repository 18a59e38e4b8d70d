"""One object does not spoil another, an empty scene teaches nothing, and a fall or a stranger's looks count."""

import functools

import numpy as np
import pytest

from mpt_torch import track_videos
from tests.support.scenes import assert_holds, path, tracked, walker

pytestmark = pytest.mark.filterwarnings("ignore:.*no track started")
STROLLERS = [path(10 + k, range(1, 121), lambda f, k=k: 200 + 150 * k + 2 * f, 900, (60, 150)) for k in range(4)]


def falling(frames, score=0.9):
    def down(frame):
        return np.clip((frame - 40) / frames, 0, 1) - np.clip((frame - 80) / frames, 0, 1)

    place = (lambda f: 600 - 45 * down(f), lambda f: 400 + 55 * down(f))
    shape = lambda f: (70 + 100 * down(f), 180 - 110 * down(f))  # noqa: E731
    return [path(1, range(1, 121), *place, shape, lambda f: 0.9 + (score - 0.9) * down(f))]


def darting(speed, frames=range(1, 121)):
    return [*STROLLERS, path(1, frames, lambda f: 100 + speed * (f - 70).clip(0, 15), 300, (60, 40))]


def moths(life):
    """Faint false boxes that last for `life` frames."""
    random = np.random.default_rng(0)
    spots = zip(range(20, 116, 4), random.uniform(400, 1000, (24, 2)), random.uniform(0.1, 0.45, 24), strict=True)
    return [path(0, range(first, first + life), *place, (40, 90), score) for first, place, score in spots]


SCENES = {
    **{f"an animal darts {speed} pixels a frame": darting(speed) for speed in (15, 40, 90)},
    "it is missed as it sets off": darting(30, np.r_[1:71, 72:121]),
    "something fast among the slow": [*STROLLERS, path(1, range(90, 116), lambda f: 60 * (f - 89), 300, (40, 40))],
    "a ball bounces": [*STROLLERS, path(1, range(30, 121), lambda f: 100 + abs(25 * (f % 40 - 20)), 300, (25, 25))],
    **{f"a fall of {frames} frames": falling(frames) for frames in (1, 3, 8)},
    "a fall that lowers the score": falling(3, 0.6),
    "a faint class beside a sure one": [*STROLLERS, walker(range(31, 121), size=(40, 90), score=0.35, label=1)],
    "a faint walker among sure ones": [*STROLLERS, walker(range(11, 161), size=(40, 90), score=0.35)],
    "somebody faint sits alone": [path(1, range(1, 121), 300, 300, score=0.3)],
    **{
        f"moths beside a signpost of {score}": [path(1, range(1, 121), 200, 200, score=score), *moths(life)]
        for score, life in [(0.3, 1), (0.45, 4), (0.6, 2)]
    },
    "one leaves as a smaller one comes": [walker(range(1, 61)), path(2, range(61, 121), 500, 500, (50, 120))],
    "one goes behind another as a third comes": [
        path(1, range(1, 61), lambda f: 200 + 3 * f, 500),
        path(2, range(1, 121), 420, 520),
        path(3, range(61, 121), 260, 500),
    ],
}


def noisy(scene, axes):
    rows = np.vstack(scene)
    sizes = np.tile(rows[:, 4:6] - rows[:, 2:4], 2)
    rows[:, 2:7] += np.random.default_rng(0).normal(0, 0.015, (len(rows), 5)) * np.c_[sizes, np.ones(len(rows))]
    rows[:, 2:6] = rows[:, axes]
    return [rows]


@functools.cache
def results():
    scenes = [noisy(scene, axes) for scene in SCENES.values() for axes in ([2, 3, 4, 5], [3, 2, 5, 4])]
    pairs = list(zip(scenes, tracked(scenes), strict=True))
    return dict(zip(SCENES, zip(pairs[::2], pairs[1::2], strict=True), strict=True))


@pytest.mark.parametrize("name", SCENES)
def test_the_scene_holds(name):
    for scene, result in results()[name]:
        assert_holds(scene, result)


@pytest.mark.parametrize("label", [1, 79, -3, 1000])
def test_a_class_is_shown_from_the_same_frame_as_if_it_were_alone(label):
    faint = [path(1 + k, range(1 + 40 * k, 36 + 40 * k), lambda f: 6 * f, 200, score=0.4, label=label) for k in (0, 1)]
    alone, mixed = tracked([faint, [*faint, *STROLLERS]])
    assert alone[:, 0].tolist() == mixed[mixed[:, 7] == label, 0].tolist()
    assert set(range(41, 76)) <= set(alone[:, 0])  # the second has no wait, since the first has set the scale


def test_the_scale_follows_the_dusk():
    scores, firsts = [0.9] + [0.4] * 5, 1 + 20 * np.arange(6)
    scene = [
        path(1 + k, range(first, first + 15), lambda f: 10 * f, 250, score=score)
        for k, (first, score) in enumerate(zip(firsts, scores, strict=True))
    ]
    (rows,) = tracked([scene], frame_rate=2)
    waits = rows[np.unique(rows[:, 1], return_index=True)[1], 0] - firsts
    assert waits[1] > 0 and waits[-1] == 0


def test_a_stranger_does_not_go_on_with_a_lost_track():
    scenes = [(gap, cosine) for gap in (1, 6, 20) for cosine in (0, 0.4, 0.9)]
    videos = [np.delete(walker(np.r_[1:31, 31 + gap : 60]), 1, 1) for gap, _ in scenes]
    looks = [
        np.where(video[:, :1] > 30, [cosine, (1 - cosine**2) ** 0.5], [1, 0])
        for video, (_, cosine) in zip(videos, scenes, strict=True)
    ]
    found = track_videos(videos, post="none", compile=False, embeddings=looks)
    assert [int(rows[:, 1].max()) for rows in found] == [2, 2, 1] * 3

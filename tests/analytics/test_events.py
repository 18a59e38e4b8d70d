import numpy as np
import pyarrow as pa
import pytest

from mpt_torch.analytics.counting import count_tracks
from tests.support import plain_counts

DOWN = (100, 0, 100, 200)  # who looks along it has the screen's left on the right hand
SQUARE = (100, 0, 300, 0, 300, 200, 100, 200)


def count(tracks, strangers=False, **options):
    table = pa.table(dict(zip(("frame", "id", "x1", "y1", "x2", "y2"), np.asarray(tracks, float).T, strict=True)))
    table = table.append_column("class", table["id"]) if strangers else table
    return {name: own.to_pylist() for name, own in count_tracks({"a": table}, frame_rate=10, **options).items()}


def walk(points, scale=1):
    """A box of 40 x 100, whose margin is 15.8, with its feet at `points`; at y = 100 where they are only x."""
    feet = [point if isinstance(point, tuple) else (point, 100) for point in points]
    return np.array([[at, 7, x - 20, y - 100, x + 20, y] for at, (x, y) in enumerate(feet, 1)]) * [1, 1, *[scale] * 4]


@pytest.mark.parametrize("scale", [1, 0.125, 8, 2**-10])
@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([50, 90, 110, 150], [(3, "left")]),
        ([150, 110, 100, 100, 90, 50], [(5, "right")]),
        ([50, 100, 50], []),
        ([50, 97, 104, 96, 108, 92, 103, 150], [(7, "left")]),
        ([50, 97, 104, 96, 108, 92, 50], []),
        ([50, 120, 50], [(2, "left"), (3, "right")]),
        ([98, 103, 97, 102, 99, 104], []),
        ([98, 103, 150], [(2, "left")]),
        ([50, 97, 104, 96, 102], [(5, "left")]),
        ([(50, 210), (150, 210)], []),
        ([(50, 100), (150, 100), (150, 250), (50, 250), (50, 100), (150, 100)], [(2, "left"), (6, "left")]),
        ([(50, 205), (104, 205), (104, 195), (96, 195), (96, 205), (150, 205)], []),
        ([150], []),
    ],
)
def test_crossings_at_any_scale(points, expected, scale):
    rows = count(walk(points, scale), lines={"l": np.array(DOWN) * scale})["crossings"]
    assert [(row["frame"], row["direction"]) for row in rows] == expected
    assert [row["time"] for row in rows] == [(frame - 1) / 10 for frame, _ in expected]


def test_down_the_screen_is_to_the_right_of_a_line_that_runs_east():
    rows = count(walk([(50, 50), (50, 150)]), lines={"east": (0, 100, 99, 100), "west": (99, 100, 0, 100)})["crossings"]
    assert {row["line"]: row["direction"] for row in rows} == {"east": "right", "west": "left"}


def test_the_anchor_and_the_margin_can_be_chosen():
    high, wavering = {"l": (100, 40, 100, 60)}, walk([50, 104, 96, 150])
    assert [len(count(wavering, lines=high, anchor=own)["crossings"]) for own in ("feet", "centre")] == [0, 1]
    assert len(count(wavering, lines={"l": DOWN}, margin=0)["crossings"]) == 3


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([50, 110, 200, 290, 350], [(2, 4)]),
        ([50, 103, 96, 104, 95, 150, 97, 102, 50], [(2, 8)]),
        ([50, 103, 96, 104, 50], [(2, 4)]),
        ([150, 80, 150], [(1, 1), (3, 3)]),
        ([50, 100, 50], [(2, 2)]),
        ([50, 99, 50], []),
    ],
)
def test_visits(points, expected):
    rows = count(walk(points), zones={"z": SQUARE})["visits"]
    assert [(row["first_frame"], row["last_frame"]) for row in rows] == expected
    assert [row["seconds"] for row in rows] == [(last - first) / 10 for first, last in expected]


@pytest.mark.parametrize("seed", range(12))
def test_random_walks_count_as_in_the_plain_version(seed):
    """Whole coordinates in every other case, so that rows fall exactly on lines, ends and corners."""
    random, tracks = np.random.default_rng(seed), []
    snap = (lambda values: np.round(values / 5) * 5) if seed % 2 else np.asarray
    for track in random.permutation(25):
        frames = np.flatnonzero(random.random(random.integers(1, 70)) < 0.9) + 1
        feet = snap(random.uniform(10, 90, 2) + random.normal(0, random.uniform(1, 15), (len(frames), 2)).cumsum(0))
        sides = random.integers(2, 20, (len(frames), 1)) * random.integers(1, 4, 2)  # one shape, at any size
        tracks += [
            [f, track, x - w, y - 2 * h, x + w, y] for f, (x, y), (w, h) in zip(frames, feet, sides, strict=True)
        ]
    tracks = random.permutation(np.array(tracks, float))
    line, angles = snap(random.uniform(0, 40, (2, 2)) + np.array([[0], [60]])), np.arange(7) * 0.9
    zone = snap(50 + random.uniform(12, 50, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)]))
    options = {"anchor": ("feet", "centre")[seed % 3 == 0], "margin": (0.251, 0.0, 0.601)[seed // 4]}
    found, walks = (
        count(tracks, True, lines={"l": line}, zones={"z": zone}, **options),
        plain_counts.walks(tracks, **options),
    )
    crossings = [(id, *own) for id, path in walks.items() for own in plain_counts.crossings(path, *line.tolist())]
    visits = [(id, *own) for id, path in walks.items() for own in plain_counts.visits(path, zone.tolist())]
    assert len(crossings) > 3 < len(visits)
    assert sorted((row["id"], row["frame"], row["direction"]) for row in found["crossings"]) == sorted(crossings)
    assert sorted((row["id"], row["first_frame"], row["last_frame"]) for row in found["visits"]) == sorted(visits)
    spans = {id: (path[0][0], path[-1][0]) for id, path in walks.items()}
    assert {row["id"]: (row["first_frame"], row["last_frame"]) for row in found["tracks"]} == spans
    most = max(sum(first <= frame <= last for first, last in spans.values()) for frame in range(71))
    assert found["sources"][0]["most_present"] == most

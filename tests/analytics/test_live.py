"""Counts that hold where boxes mislead, and the same counts a frame at a time."""

import pickle

import numpy as np
import pyarrow as pa
import pytest

from mpt_torch import LiveCounter, count_tracks
from mpt_torch.sites.regions import Regions

DOWN, ACROSS = {"l": (500, 0, 500, 1000)}, {"l": (0, 460, 1000, 460)}
BELOW, ABOVE = {"z": (0, 460, 900, 460, 900, 700, 0, 700)}, {"z": (0, 300, 900, 300, 900, 460, 0, 460)}


def box(frame, id, x, feet, width=80, height=200, hidden=0):
    return [frame, id, x - width / 2, feet - height, x + width / 2, feet - hidden]


def noisy(rows, share, seed=0):
    rows = np.array(rows, float)
    rows[:, 2:] += np.random.default_rng(seed).normal(0, share, (len(rows), 4)) * np.tile(rows[:, 4:] - rows[:, 2:4], 2)
    return rows


def counted(rows, **regions):
    """Crossings and visits at 30 frames a second, which must be the same live."""
    rows = np.array(rows, float)
    table = pa.table(dict(zip(("frame", "id", "x1", "y1", "x2", "y2"), rows.T, strict=True)))
    counts = {name: own.to_pylist() for name, own in count_tracks({"a": table}, frame_rate=30, **regions).items()}
    crossings = sorted((row["frame"], row["id"], row["direction"]) for row in counts["crossings"])
    visits = sorted((row["first_frame"], row["last_frame"], row["id"]) for row in counts["visits"])
    counter, events, ends = LiveCounter(**regions), [], {id: rows[rows[:, 1] == id, 0].max() for id in set(rows[:, 1])}
    for frame in range(1, int(rows[:, 0].max()) + 1):
        ended = [id for id, last in ends.items() if last + 20 == frame]
        events += counter.update(rows[rows[:, 0] == frame][::-1, [2, 3, 4, 5, 1]], ended=ended)
    events += counter.finish()
    assert sorted((own.frame, own.id, own.direction) for own in events if own.kind == "crossing") == crossings
    assert sorted((own.first_frame, own.frame, own.id) for own in events if own.kind == "visit") == visits
    return crossings, visits


@pytest.mark.parametrize("feet", [470, 500])
@pytest.mark.parametrize(
    "hidden",
    [
        lambda frame: 90 * (frame % 60 > 44),
        lambda frame: 90 * max(np.sin(frame / 10), 0),
        lambda frame: 90 * (frame > 100),
        lambda frame: 90 * (30 < frame < 250),
    ],
)
def test_hidden_legs_cross_no_line_and_change_no_zone(feet, hidden):
    rows = noisy([box(frame, 1, 300, feet, hidden=hidden(frame)) for frame in range(1, 300)], 0.005)
    crossings, visits = counted(rows, lines=ACROSS, zones=BELOW)
    assert (len(crossings), len(visits)) == (0, 1)
    assert visits[0][1] > 280
    if feet == 500:
        assert not counted(rows, zones=ABOVE)[1]
        assert not counted(rows, zones={"thin": (0, 440, 900, 440, 900, 445, 0, 445)})[1]


def test_a_box_that_shrinks_for_another_reason_crosses():
    away = [
        box(at, 1, 300, 300 + 400 * size, 160 * size, 400 * size) for at in range(1, 200) for size in [40 / (60 + at)]
    ]
    lintel = [box(at, 1, 300, 560 - 4 * at, height=min(200, 230 - 4 * at)) for at in range(1, 45)]
    edge = [box(at, 1, 300, 560 - at, height=560 - at) for at in range(1, 400)]
    sits = [box(at, 1, 300, max(600 - 4 * at, 420), height=200 - 80 * (at > 45)) for at in range(1, 200)]
    for rows in (away, lintel, edge, sits):
        crossings, visits = counted(rows, lines=ACROSS, zones=BELOW)
        assert len(crossings) == len(visits) == 1
        assert visits[0][1] - crossings[0][0] in (-1, 0)


def test_a_thin_zone_cannot_be_jumped():
    rows = [box(at + 40 * id, id, 500, 13 * id % 60 + 60 * at) for id in range(10) for at in range(1, 17)]
    crossings, visits = counted(rows, lines=ACROSS, zones={"z": (0, 459, 900, 459, 900, 461, 0, 461)})
    assert len(crossings) == len(visits) == 10


@pytest.mark.parametrize(("onward", "expected"), [(8, ["left"]), (-8, [])])
@pytest.mark.parametrize("changes", [1, 2])
def test_an_id_that_changes_while_waiting_on_the_line(onward, expected, changes):
    frames = [frame for frame in range(1, 330) if not 110 < frame < 230 or (changes == 2 and 150 < frame < 190)]
    for seed in range(6):
        places = {frame: min(500, 100 + 8 * frame) + onward * max(0, frame - 280) for frame in frames}
        rows = [box(frame, 1 + (frame > 120) + (frame > 200), x, 500, 200, 100) for frame, x in places.items()]
        assert [own[2] for own in counted(noisy(rows, 0.02, seed), lines=DOWN)[0]] == expected


def test_people_who_vanish_in_a_doorway_one_after_another_all_count():
    rows = [box(60 * id + at, id, 400 + 5 * at, 500) for id in range(5) for at in range(1, 23)]
    rows += [box(400 + 60 * id + at, 10 + id, 490 + 5 * at, 500) for id in range(5) for at in range(1, 23)]
    assert len(counted(rows, lines=DOWN)[0]) == 10


@pytest.mark.parametrize("seed", range(8))
def test_any_walks_count_the_same_live(seed):
    random, rows = np.random.default_rng(seed), []
    for id in range(30):
        frames = np.flatnonzero(random.random(random.integers(2, 120)) < 0.9) + random.integers(1, 200)
        feet = random.uniform(420, 560, 2) + random.normal(0, random.choice([1, 8, 30]), (len(frames), 2)).cumsum(0)
        rows += [box(at, id, x, y, hidden=70 * (at % (10 + id) < 5)) for at, (x, y) in zip(frames, feet, strict=True)]
    zone = {"z": (400, 400, 600, 420, 480, 450, 560, 600, 380, 560)}
    crossings, visits = counted(noisy(rows, 0.03, seed), lines={"l": (300, 400, 700, 520)}, zones=zone)
    assert len(crossings) > 5 < len(visits)


def test_events_come_promptly_and_memory_stays_flat():
    counter, sizes = LiveCounter(lines=DOWN, zones={"z": (600, 0, 700, 0, 700, 900, 600, 900)}), []
    for frame in range(3600):
        id, step = divmod(frame, 60)
        x = min(300 + 14 * step, 495) if id % 4 == 3 else 300 + 14 * step  # some stop at the line, and vanish
        for event in counter.update([[x - 40, 300, x + 40, 500, id, 1, 0, 0]], 1.8e9 + frame / 10):
            assert 1.8e9 + frame / 10 - event.time < 0.5
        sizes += [len(pickle.dumps(counter))] if frame % 1200 == 1199 else []
    assert (counter.crossings, counter.visits) == ({"l": {"left": 45, "right": 0}}, {"z": 45})
    assert max(sizes) < sizes[0] + 100


def test_regions_change_without_disturbing_the_others():
    counter = LiveCounter(lines=DOWN, zones=BELOW)
    assert counter.update(np.array([[360, 300, 440, 500, 1]])) == counter.update(None) == []
    assert counter.present == {"z": 1}
    (visit,) = counter.set_regions(Regions(counter.regions.lines, directions={"l": ("out", "in")}))
    (crossing,) = counter.update([[560, 300, 640, 500, 1], [np.nan, 0, 9, 9, 2]])
    assert (visit.kind, crossing.direction, crossing.frame, counter.in_view) == ("visit", "in", 3, 1)
    with pytest.raises(ValueError, match="x1, y1, x2, y2, id"):
        counter.update([[1, 2, 3, 4]])

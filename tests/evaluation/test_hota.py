import numpy as np
import pytest

from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.scoring import COMBINED, score_tracks
from mpt_torch.io.tables.mot import read_tracks


def spoiled(truth, random):
    """Tracks with noise, misses, changes of id, and second boxes on the same people and on distractors."""
    copies = []
    for copy, share in enumerate([0.9, 0.2]):
        rows = truth[random.random(len(truth)) < share, :6]
        rows[:, 2:] += random.normal(0, 0.08, (len(rows), 4)) * np.tile(rows[:, 4:] - rows[:, 2:4], 2)
        rows[:, 1] += 1000 * copy + 2000 * ((rows[:, 0] + rows[:, 1]) // 17)
        copies.append(rows)
    return random.permutation(np.concatenate(copies))


def assert_equals_trackeval(truths, results, benchmark=None, stride=1):
    expected = score_tracks(truths, results, benchmark, stride)
    counts = {name: Truth(name, truths[name], benchmark, stride).count(results[name]) for name in truths}
    for name, own in (counts | {COMBINED: sum(counts.values())}).items():
        assert hota(own) == pytest.approx(expected[name]["HOTA"], abs=1e-9)


@pytest.mark.parametrize("benchmark", ["MOT15", "MOT17", "MOT20"])
@pytest.mark.parametrize("stride", [1, 3])
def test_crowded_scenes_with_distractors(benchmark, stride):
    random = np.random.default_rng(stride)
    truths, results = {}, {}
    for first in (0, 1, 5):
        frames, ids = (grid.ravel() for grid in np.mgrid[first:30, :15])
        corners = random.uniform(-40, 80, (15, 2))[ids] + frames[:, None] * random.normal(size=(15, 2))[ids]
        classes = random.choice([1, 1, 1, 1, 2, 3, 6, 7, 8, 12], 15)[ids]
        considered = random.random(len(ids)) < 0.9
        truth = np.column_stack([frames, ids, corners, corners + random.uniform(30, 60, 2), considered, classes])
        results[str(first)], truths[str(first)] = spoiled(truth, random), truth[frames % 8 != 7]
    results["1"][:5, 4] = results["1"][:5, 2] - np.arange(5)  # boxes with no area
    truths |= {"missed": truth, "deserted": truth[:0], "far": truth}
    results |= {"missed": truth[:0], "deserted": truth, "far": truth[:, :6] + [0, 0, 900, 0, 900, 0]}
    assert_equals_trackeval(truths, results, benchmark, stride)


@pytest.mark.parametrize(
    ("folder", "stride"),
    [("MOT15/PETS09-S2L1", 2), ("MOT17-val/MOT17-02-FRCNN", 1), ("MOT17-val/MOT17-04-FRCNN", 5), ("MOT20/MOT20-01", 9)],
)
def test_real_ground_truth(shared, folder, stride):
    truth, name = read_tracks(shared / "data" / folder / "gt/gt.txt"), folder.split("/")[1]
    assert_equals_trackeval({name: truth}, {name: spoiled(truth, np.random.default_rng(0))}, stride=stride)

from functools import partial

import numpy as np
import pytest
import torch
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import linear_sum_assignment
from torchvision.ops import box_iou

from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.link import appearance, candidates, link, matching, overlaps, smoothing
from mpt_torch.offline.link.network import Judge
from mpt_torch.offline.link.paths import Camera
from mpt_torch.offline.rows import by_frame, by_track
from mpt_torch.tracking.settings import Settings


@pytest.mark.parametrize("top", [5, 2**15, 2**40])
def test_rows_sort_as_tuples_do(top):
    rows = np.random.default_rng(0).integers(-top, top, (300, 2)).astype(float)
    assert by_track(rows).tolist() == sorted(rows.tolist(), key=lambda row: row[::-1])
    assert by_frame(by_track(rows)).tolist() == sorted(rows.tolist())


@pytest.mark.parametrize("least", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("first_frame", [-2, 2**52])
def test_the_index_finds_every_overlap(least, first_frame, monkeypatch):
    monkeypatch.setattr(overlaps, "_PAIRS", 500)
    random = np.random.default_rng(0)
    corners, frames = random.uniform(0, (200, 20), (400, 2)), first_frame + random.integers(0, 4, 400).astype(float)
    boxes = np.column_stack([corners, corners + random.uniform((3, 40), (120, 60), (400, 2))])
    expected = box_iou(*torch.from_numpy(boxes).split(200)).numpy() * (frames[:200, None] == frames[200:])
    query, other, overlap = overlaps.BoxIndex(frames[200:], boxes[200:].T).overlaps(frames[:200], boxes[:200].T, least)
    found = np.zeros((200, 200))
    found[query, other] = overlap
    np.testing.assert_allclose(found, expected * (expected > least), atol=1e-6)


@pytest.mark.parametrize(("window", "share"), [(1000, 0.999), (16, 0.99)])
@pytest.mark.parametrize("seed", range(3))
def test_the_links_are_the_best_set(window, share, seed, monkeypatch):
    monkeypatch.setattr(matching, "_WINDOW", window)
    random = np.random.default_rng(seed)
    ends = np.sort(random.integers(0, 300, 400))
    gaps = ends - random.integers(0, 5, 400) - ends[:, None]
    gains = random.uniform(-5, 10, gaps.shape).round(seed) * ((gaps > 0) & (gaps <= 6))
    earlier, later = gains.nonzero()
    previous = matching.predecessors(matching.Links(earlier, later, gains[earlier, later]), ends, 6)
    joined = np.flatnonzero(previous != np.arange(400))
    assert len(set(previous[joined])) == len(joined)
    assert (gains[previous[joined], joined] > 0).all()
    best = gains.clip(0)[linear_sum_assignment(gains.clip(0), maximize=True)].sum()
    assert gains[previous[joined], joined].sum() >= share * best


@pytest.mark.parametrize("perspective", [0, 2e-6])
def test_the_camera_is_close_to_the_product_of_the_warps(perspective):
    warps = np.eye(3) + np.array([[1e-3, -1e-3, 3], [1e-3, 1e-3, -1], [perspective, 0, 0]]) * np.ones((40, 1, 1))
    camera = Camera(Evidence(np.zeros((0, 6)), warps=warps), np.array([[0, 0, 40, 100.0]]))
    points = np.random.default_rng(0).uniform(0, 600, (2, 50))
    moved = np.linalg.multi_dot([*warps[29:9:-1], np.vstack([points, np.ones(50)])])
    exact = moved[:2] / moved[2] - points
    assert np.abs(camera.shift(np.array([10]), np.array([30]), points) - exact).max() < 0.04 * np.abs(exact).max()


def test_smoothing_is_a_smoothing_spline_for_each_track():
    frames, random = np.arange(1.0, 201), np.random.default_rng(0)
    x, weights = 30 * np.sin(frames / 20) + random.normal(0, 2, (2, 200)), random.uniform(0.25, 1, (2, 200))
    expected = [make_smoothing_spline(frames, own, weight, 200)(frames) for own, weight in zip(x, weights, strict=True)]
    moves, rates = np.diff(x, append=0).reshape(1, -1), np.tile(frames < 200, 2).astype(float)
    given = moves, rates, weights.reshape(1, -1), np.full((1, 400), 200.0), np.zeros((1, 400))
    shifts = smoothing.smoothing_shifts(*map(torch.from_numpy, given)).numpy()
    np.testing.assert_allclose(x + shifts.reshape(2, -1), expected, atol=0.05)


def test_smoothing_at_uneven_times_is_least_squares_and_has_its_gradients():
    x, times, *terms = torch.rand(5, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.3
    weights, stiffness, tension = (term[None].requires_grad_() for term in terms)
    moves, rates = x.diff(append=x[-1:])[None], torch.cat([1 / times[:-1], x.new_zeros(1)])
    steps = torch.eye(9, dtype=torch.float64).diff(dim=0)
    bends = (steps * rates[:-1, None]).diff(dim=0)
    matrix = weights[0].diag() + bends.T * stiffness[0, 1:-1] @ bends + steps.T * (tension[0] * rates)[:-1] @ steps
    found = x + smoothing.smoothing_shifts(moves, rates, weights, stiffness, tension)[0]
    torch.testing.assert_close(found, torch.linalg.solve(matrix, weights[0] * x))
    assert torch.autograd.gradcheck(partial(smoothing.smoothing_shifts, moves, rates), (weights, stiffness, tension))


@pytest.fixture(scope="module")
def broken():
    """A scene, and its true tracks with a fifth of every two seconds missing and a new id after each such gap."""
    scene = simulate(1, 10, 300)
    found, identity = scene.detections, scene.identities
    period, phase = np.divmod(found[:, 0] + 17 * identity, 60)
    rows = np.column_stack([found[:, 0], 100 * identity + period, found[:, 1:], 0 * phase, np.arange(len(found))])
    return scene, by_track(rows[(identity > 0) & (phase >= 12)])


@pytest.mark.parametrize(("with_embeddings", "least"), [(False, 80), (True, 85)])
def test_broken_tracks_are_mended(broken, with_embeddings, least):
    scene, rows = broken
    truth = Truth("scene", scene.truth)
    evidence = Evidence(scene.detections, scene.embeddings if with_embeddings else None, scene.warps)
    assert hota(truth.count(rows)) < 40
    assert hota(truth.count(link(rows, Settings(), evidence))) > least


def test_work_is_linear_in_the_length(broken, monkeypatch):
    scene, rows = broken
    work = {}

    def counted(owner, name, size):
        original = getattr(owner, name)

        def counting(*arguments):
            work[name] = work.get(name, 0) + size(*arguments)
            return original(*arguments)

        monkeypatch.setattr(owner, name, counting)

    counted(overlaps, "array_iou", lambda a, b: a.shape[1])
    counted(candidates, "_distances", lambda paths, ends, starts, horizon: ends.shape[1] * starts.shape[1])
    counted(Judge, "joins", lambda self, paths, earlier, later, features: len(earlier))
    counted(matching, "_solve", lambda bounds, later, gain: len(bounds) ** 2)
    counted(appearance.Appearance, "_mean", lambda self, paths, at, direction: len(at))
    monkeypatch.setattr(matching, "_WINDOW", 64)

    def work_for(copies):
        work.clear()
        step = np.array([300, 1e4, 0, 0, 0, 0, 0, 0, len(scene.detections)])
        detections = np.concatenate([scene.detections + np.eye(6)[0] * 300 * copy for copy in range(copies)])
        evidence = Evidence(detections, np.tile(scene.embeddings, (copies, 1)), np.tile(scene.warps, (copies, 1, 1)))
        link(np.concatenate([rows + step * copy for copy in range(copies)]), Settings(), evidence)
        return np.array(list(work.values()))

    growth = work_for(32) / work_for(4)
    assert len(growth) == 5
    assert (growth < 8 * 1.3).all()

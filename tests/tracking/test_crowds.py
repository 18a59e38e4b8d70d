"""Pairing only the boxes that can touch changes no result."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.utils._python_dispatch import TorchDispatchMode

from mpt_torch import StreamTracker, Tracker, track_videos
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.ops import assignment
from mpt_torch.ops.assignment import maximise_gain
from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.ops.tiles import Tiles
from mpt_torch.tracking import crowds
from mpt_torch.tracking.presets import load_preset
from tests.support.stepping import assert_same_tracks, run_scenes

SCENES = [simulate(seed, people, 10, size=(720, 1280), duplicate_rate=0.1) for seed, people in enumerate([90, 25])]


@pytest.mark.parametrize("seed", range(8))
def test_tiles_hold_the_best_matching(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(assignment, "LONG_AUCTION", 40)
        monkeypatch.setattr(assignment, "_FEW_BIDDERS", 2)
    random = torch.Generator().manual_seed(seed)
    sizes = torch.randint(1, 150, (2,), generator=random).tolist()
    corners = [torch.rand(2, 2, size, generator=random) * 200 for size in sizes]
    rows, columns = (torch.cat([own, own + 5 + 40 * torch.rand(own.shape, generator=random)], 1) for own in corners)
    tiles = Tiles(rows, torch.ones(2, sizes[0], dtype=bool), columns, torch.ones(2, sizes[1], dtype=bool))
    chosen, _ = maximise_gain(iou(*all_pairs(tiles.rows(rows), tiles.columns(columns))), tiles=tiles)
    for gain, own in zip(iou(*all_pairs(rows, columns)), chosen, strict=True):
        assert len(set(own[own >= 0].tolist())) == (own >= 0).sum()
        best = gain[linear_sum_assignment(gain, maximize=True)].sum().item()
        assert gain[own >= 0, own[own >= 0]].sum().item() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("preset", ["default", "upright", "imprasso"])
def test_the_tiled_step_gives_the_same_tracks(preset, monkeypatch):
    tracker, made = Tracker.from_preset(preset), []
    expected = run_scenes(tracker, SCENES, capacity=200)
    monkeypatch.setattr(crowds, "LARGE_CROWD", 1)
    monkeypatch.setattr(crowds, "Tiles", lambda *boxes: made.append(1) or Tiles(*boxes))
    for tiled, dense in zip(run_scenes(tracker, SCENES, capacity=200), expected, strict=True):
        assert_same_tracks(tiled, dense)
    assert len(made) == 10


@pytest.mark.parametrize("changes", [{"max_distance": 1.5}, {"motion_distance": "l2"}, {"overlap_gate": False}])
def test_settings_that_pair_distant_boxes_are_not_tiled(changes):
    assert crowds.can_tile(load_preset("imprasso"))
    assert not crowds.can_tile(load_preset("imprasso").changed(changes))


@pytest.mark.parametrize("live", [False, True])
def test_9999_scattered_boxes_make_no_matrix_of_all_pairs(live):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **(keywords or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.untyped_storage().nbytes())
            return result

    corners = np.random.default_rng(0).permutation(np.mgrid[:101, :99].reshape(2, -1).T * 40.0)
    boxes = np.column_stack([corners, corners + 20, np.full(len(corners), 0.9)])
    with Largest() as largest:
        if live:
            tracker = StreamTracker()
            ids = np.concatenate([tracker.update(boxes)[:, 4] for _ in range(3)])
        else:
            ids = track_videos([np.concatenate([np.insert(boxes, 0, f, 1) for f in (1, 2, 3)])], post="none")[0][:, 1]
    assert (len(ids), len(np.unique(ids))) == (3 * 9999, 9999)
    assert 0 < largest.size < 9999**2 / 4

import numpy as np
import pytest

from mpt_torch import StreamTracker
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.streams import inputs as faint


def test_faint_detections_change_nothing_and_indices_stay_the_caller_s(monkeypatch):
    scene, results = simulate(0, 8, 10, clutter=50), []
    scene.detections[scene.identities < 0, 5] *= 0.2
    for least in (32, 10_000):
        monkeypatch.setattr(faint, "_WORTH_A_LOOK", least)
        tracker = StreamTracker(compile=False)
        frames = (np.flatnonzero(scene.detections[:, 0] == frame)[::-1] for frame in range(1, 11))
        results.append(
            np.vstack([tracker.update(scene.detections[at, 1:], embeddings=scene.embeddings[at]) for at in frames])
        )
    assert results[0][:, 7].max() > 40
    np.testing.assert_array_equal(*results)


def test_a_negative_score_among_many_is_still_refused():
    rows = np.tile([0, 0, 10, 10, 0.01], (40, 1))
    rows[7, 4] = -3
    with pytest.raises(ValueError, match="scores run from -3"):
        StreamTracker(compile=False).update(rows)

import av
import numpy as np

from mpt_torch.evaluation.simulator import simulate
from tests.support.commands import mpt


def test_a_seed_fixes_the_scene():
    np.testing.assert_array_equal(simulate(1, frames=9).detections, simulate(1, frames=9).detections)
    assert not np.array_equal(simulate(1, frames=9).truth, simulate(2, frames=9).truth)


def test_a_scene_has_occlusion_misses_false_boxes_and_camera_motion():
    scene = simulate(0, 20, 100)
    assert scene.truth[:, 8].min() < 0.3
    assert (scene.identities > 0).sum() < len(scene.truth)
    assert (scene.detections[scene.identities < 0, 5] > 0.6).any()
    assert np.abs(scene.warps[:, :2, 2]).max() > 1


def test_the_demo_scores_draws_and_says_that_it_is_simulated(tmp_path):
    assert "simulated" in mpt("demo", "-o", tmp_path, "--frames", 12)
    with av.open(tmp_path / "demo.mp4") as video:
        assert (video.streams.video[0].codec_context.name, len(list(video.decode(video=0)))) == ("h264", 12)

"""The loss, the clips and `mpt train association`."""

import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from mpt_torch import Tracker, track_videos
from mpt_torch.evaluation.scoring import COMBINED, score_tracks
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import load_config
from mpt_torch.training.clips import ClipDataset
from mpt_torch.training.losses import association_loss
from mpt_torch.training.unrolling import unroll
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.training import logs, torchrun, trained_weights

SCENES = [simulate(0, 8, 60, duplicate_rate=0, jitter=0.01), simulate(1, 3, 5, duplicate_rate=0, jitter=0.01)]
POOR = {"measurement_noise": 2.0, "position_noise": 0.005, "velocity_noise": 0.0005}
QUICK = ["--preset", "imprasso", "--steps", 3, "--batch", 4, "--length", 6]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("sequences")
    write_labelled(root / "a", SCENES[0])
    write_labelled(root / "b", SCENES[1], embeddings=False)
    return root


@pytest.mark.parametrize(
    ("owner", "identity", "right"), [(7, 7, "pair"), (7, 8, "bin"), (7, -1, "bin"), (-1, 7, "any")]
)
def test_the_loss_of_a_lone_pair(owner, identity, right):
    affinity = torch.tensor([[[0.2, -math.inf], [-math.inf, -math.inf]]])
    odds = math.exp(0.2 / 0.1)
    unmatched = (math.sqrt(1 + 4 * odds) - 1) / (2 * odds)  # the root of u + odds * u * u = 1
    loss = association_loss(affinity, torch.tensor([[owner, -1]]), torch.tensor([[identity, -1]]))
    assert loss == pytest.approx(-math.log({"pair": 1 - unmatched, "bin": unmatched, "any": 1}[right]), abs=1e-4)


@pytest.mark.parametrize("stride", [1, 3])
def test_clips_hold_the_simulators_detections_and_identities(folder, stride):
    clips = ClipDataset(folder, 8, stride)
    seen, agreed = set(), []
    for batch in DataLoader(clips, batch_size=7, shuffle=True):
        assert batch.embeddings.shape[1:] == (8, clips.width, 32)
        for index, sequence in enumerate(batch.sequence.tolist()):
            scene, valid = SCENES[sequence], batch.valid[index]
            rows = batch.rows[index][valid].numpy()
            np.testing.assert_allclose(batch.boxes[index][valid], scene.detections[rows, 1:5], atol=1e-3)
            np.testing.assert_allclose(batch.embeddings[index][valid], scene.embeddings[rows] * (sequence == 0))
            frames = scene.detections[rows, 0].astype(int)
            np.testing.assert_array_equal(frames, frames[0] + stride * valid.nonzero()[:, 0].numpy())
            if valid[1].any():
                warp = scene.cameras[frames[0] + stride - 1] @ np.linalg.inv(scene.cameras[frames[0] - 1])
                np.testing.assert_allclose(batch.warps[index, 1], warp, atol=1e-4)
            assert (batch.identities[index][~valid] == -1).all() and (batch.dt == stride).all()
            agreed += list(batch.identities[index][valid].numpy() == scene.identities[rows])
            seen |= {(sequence, row) for row in rows.tolist()}
    assert np.mean(agreed) > 0.99 and len(seen) == sum(len(scene.detections) for scene in SCENES)


def test_unrolling_grows_so_that_no_track_is_lost(tmp_path):
    clips = ClipDataset(write_labelled(tmp_path, simulate(0, 8, 60, miss_rate=0.5)), 6, 10)
    batch, tracker = next(iter(DataLoader(clips))), Tracker.from_preset("imprasso", max_age=100)
    state = tracker.init_state(capacity=64)
    for step in range(5):
        state, _ = tracker(state, batch.detections(step), batch.warps[:, step], batch.dt[:, step])
    assert unroll(tracker, batch).affinity[-1].isfinite().any(1).sum() == state.last_id > batch.valid.sum(2).max()


def test_settings_learned_from_a_poor_start_track_another_scene_better(folder, tmp_path):
    start = [f"--set={name}={value}" for name, value in POOR.items()]
    options = ["--steps", 20, "--batch", 2, "--length", 15, "--learning-rate", 0.4, "--autocast"]
    assert "preset.yaml" in mpt("train", "association", folder, "-o", tmp_path, "--preset=imprasso", *start, *options)
    scene = simulate(5, 10, 100)

    def hota(**tracker):
        (tracks,) = track_videos([scene.detections], post="none", compile=False, warps=[scene.warps], **tracker)
        return score_tracks({"scene": scene.truth}, {"scene": tracks.numpy()})[COMBINED]["HOTA"]

    assert hota(config=tmp_path / "preset.yaml") > hota(preset="imprasso", **POOR) + 10
    learned = load_config(tmp_path / "preset.yaml").settings
    assert learned.motion_weight != 0.2 and learned.appearance_weight != 0.8 and learned.max_distance == 0.8
    events = logs(tmp_path)
    assert len(events.Scalars("settings/velocity_noise")) == 20 and events.Images("matching")


def test_two_processes_learn_the_settings_of_one(folder, tmp_path):
    mpt("train", "association", folder, "-o", tmp_path / "one", *QUICK)
    torchrun("-m", "mpt_torch", "train", "association", folder, "-o", tmp_path / "two", *QUICK)
    one, two = (trained_weights(tmp_path / name) for name in ("one", "two"))
    assert one.pop("_extra_state") == two.pop("_extra_state")
    torch.testing.assert_close(two, one)


def test_a_run_resumes_only_with_its_own_settings(folder, tmp_path):
    command = [
        "train",
        "association",
        folder,
        "-o",
        tmp_path,
        *QUICK,
        "--learn=max_fused_distance,birth_score",
        "--resume",
    ]
    with pytest.warns(UserWarning, match="no gradient reached birth_score:"):
        mpt(*command)
        mpt(*command, "--steps", 4)
    assert [event.step for event in logs(tmp_path).Scalars("loss")] == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="options that began the run"):
        mpt(*command, "--steps", 5, "--set", "max_age=3")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--learn", "velocity_nois"], "velocity_noise"),
        (["--learn", "motion_weight", "--set", "motion_weight=0"], "end of its range"),
        (["--set", "min_score=1"], "no detection"),
        (["--device", "cuda:99"], "--device"),
    ],
)
def test_bad_options_are_named(folder, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        mpt("train", "association", folder, "-o", tmp_path, *options)


@pytest.mark.parametrize("missing", ["gt/gt.txt", "det/det.txt"])
def test_a_missing_file_is_named(tmp_path, missing):
    (write_labelled(tmp_path, SCENES[1]) / missing).unlink()
    (tmp_path / "seqinfo.ini").write_text("[Sequence]\n")
    with pytest.raises(FileNotFoundError, match=missing):
        ClipDataset(tmp_path)

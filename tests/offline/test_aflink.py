import itertools
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline.aflink.linking import Stabiliser, aflink, join_tracks
from mpt_torch.offline.aflink.network import SHIPPED_WEIGHTS, AFLink, load_aflink
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.rows import BOX, FRAME, ID, by_track
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.clips import labelled_sequences
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.training import logs, torchrun, trained_weights
from tools.aflink_cuts import count_links, cut_tracks


def walk(track_id, first, last, speed=1.5, start=100.0, label=0):
    frames = np.arange(first, last + 1.0)
    x = start + speed * frames
    return np.column_stack(np.broadcast_arrays(frames, track_id, x, 50, x + 40, 150, 0.9, label, -1))


def linked(*tracks, warps=None, **settings):
    rows = by_track(np.concatenate(tracks))
    return aflink(rows, Settings(**settings), Evidence(np.zeros((0, 6)), warps=warps))


def people(rows):
    return len(np.unique(rows[:, ID]))


def test_a_chain_takes_its_first_id_and_no_box_changes():
    pieces = [walk(9, 1, 40), walk(2, 50, 90), walk(5, 95, 130), walk(3, 50, 90, start=160)]
    expected = np.concatenate([pieces[3], *pieces[:3]])
    expected[len(pieces[3]) :, ID] = 9
    np.testing.assert_array_equal(linked(*pieces), expected)


@pytest.mark.parametrize(
    "later",
    [walk(2, 71, 110), walk(2, 40, 80), walk(2, 45, 80, label=1), walk(2, 45, 80, speed=-2, start=310)],
    ids=["too late", "at once", "another class", "the other way"],
)
def test_what_cannot_be_one_person_stays_apart(later):
    assert people(linked(walk(1, 1, 40), later)) == 2


def test_single_rows_and_huge_frame_numbers():
    assert people(linked(walk(1, 1, 1))) == 1
    pieces = [walk(1, 1, 40), walk(2, 45, 80), walk(3, 1, 1, start=900)]
    for piece in pieces[:2]:
        piece[:, FRAME] += 2e9
    assert people(linked(*pieces)) == 2


def test_the_cameras_motion_is_taken_out():
    pieces, warps = [walk(1, 1, 40), walk(2, 50, 90)], np.tile(np.eye(3), (90, 1, 1))
    warps[44, :2], warps[46] = [[1.5, 0, 300], [0, 1.5, -40]], 0  # a jerk in frame 45, and a singular warp
    pieces[1][:, BOX] = 1.5 * pieces[1][:, BOX] + [300, -40, 300, -40]
    assert (people(linked(*pieces)), people(linked(*pieces, warps=warps))) == (2, 1)


@pytest.mark.parametrize("seed", range(2))
def test_links_ignore_the_images_scale_and_never_put_an_id_twice_in_a_frame(seed):
    pieces = cut_tracks(simulate(1000 + seed, 25, 120).truth[:, :7], np.random.default_rng(seed), 0.005)
    joined, small = linked(pieces), pieces.copy()
    small[:, BOX] = small[:, BOX] / 1024 + 3
    assert people(joined) < people(pieces) and len(np.unique(joined[:, :2], axis=0)) == len(pieces)
    np.testing.assert_array_equal(linked(small)[:, :2], joined[:, :2])


@pytest.mark.parametrize("seed", range(5))
def test_the_links_are_the_best_of_all_assignments(seed):
    probability = np.random.default_rng(seed).uniform(0.92, 1, (3, 3))
    rows = np.concatenate([walk(n, 1 + n // 3 * 5, 3 + n // 3 * 5, start=n % 3) for n in range(6)])
    logits = torch.tensor(np.column_stack([1 - probability.ravel(), probability.ravel()])).log()
    joined = join_tracks(rows, lambda _: logits, Stabiliser(None))
    later = joined[(joined[:, FRAME] == 6) & (joined[:, ID] < 3)]
    gain = probability - 0.95
    best = max(gain[range(3), order].clip(0).sum() for order in itertools.permutations(range(3)))
    assert gain[later[:, ID].astype(int), (later[:, 2] - 9).astype(int)].sum() == pytest.approx(best)


def test_the_shipped_weights_join_real_tracks_cut_at_random(shared):
    network, random = load_aflink(), np.random.default_rng(1)
    sequences = labelled_sequences([shared / "data/MOT17-val"])
    right, links, cuts = sum(
        count_links(cut_tracks(truth, random, 0), network, Stabiliser(None)) for _, truth in sequences
    )
    assert right / links >= 0.95 and right / cuts >= 0.5
    assert SHIPPED_WEIGHTS.stat().st_size <= 3e6


def test_the_papers_width_has_about_its_million_parameters():
    assert 1.0e6 < sum(weight.numel() for weight in AFLink(32).parameters()) < 1.25e6


def test_training_learns_and_its_weights_can_be_named(tmp_path):
    mpt("train", "aflink", "-o", tmp_path, "--steps=40", "--batch=2", "--width=4", "--scenes=2", "--learning-rate=0.01")
    losses = [event.value for event in logs(tmp_path).Scalars("loss")]
    assert np.mean(losses[-10:]) < 0.8 * losses[0] and logs(tmp_path).Images("pairs")
    state, path = load_file(tmp_path / "aflink.safetensors"), tmp_path / "never.safetensors"
    state["head.2.bias"][0] = 100
    save_file(state, path, {"mpt_torch.aflink": "1"})
    assert people(linked(walk(1, 1, 40), walk(2, 45, 80), aflink_weights=str(path))) == 2


def test_two_processes_reach_the_weights_of_one(tmp_path):
    options = ["train", "aflink", "--steps=12", "--batch=2", "--width=4", "--scenes=1", "--float64"]
    mpt(*options, "-o", tmp_path / "one")
    torchrun("-m", "mpt_torch", *options, "-o", tmp_path / "two")
    torch.testing.assert_close(trained_weights(tmp_path / "two"), trained_weights(tmp_path / "one"), rtol=0, atol=1e-10)


def test_training_takes_a_users_ground_truth_under_autocast(tmp_path):
    folder = write_labelled(tmp_path / "data", simulate(0, 3, 20))
    shutil.rmtree(folder / "det")
    mpt("train", "aflink", folder, "-o", tmp_path / "run", "--steps=2", "--batch=1", "--width=2", "--autocast")
    assert load_aflink(tmp_path / "run/aflink.safetensors")(torch.zeros(1, 2, 30, 4)).isfinite().all()


@pytest.mark.parametrize(
    ("metadata", "dropped", "message"),
    [({"mpt_torch.aflink": "2"}, 0, "upgrade"), (None, 0, "not a weights"), ({"mpt_torch.aflink": "1"}, 1, "damaged")],
)
def test_foreign_weights_are_refused(tmp_path, metadata, dropped, message):
    save_file(dict(list(load_file(SHIPPED_WEIGHTS).items())[: -1 if dropped else None]), tmp_path / "weights", metadata)
    with pytest.raises(ValueError, match=message):
        load_aflink(tmp_path / "weights")

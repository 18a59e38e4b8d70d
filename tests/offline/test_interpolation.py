import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

from mpt_torch.offline.interpolation import fill_gaps, smooth
from mpt_torch.offline.pipeline import warn_if_no_step_reads


def walk(frames, noise=0.0):
    frames = np.asarray(frames, float)
    x = 500 + 2 * frames + noise * np.random.default_rng(0).normal(size=len(frames))
    return np.column_stack(np.broadcast_arrays(frames, 1, x, 10, x + 40, 110, 0.9, 0, np.arange(len(frames))))


@pytest.mark.parametrize(("seen", "gap", "filled"), [(30, 30, True), (30, 31, False), (29, 5, False)])
def test_the_papers_gap_and_length_limits(seen, gap, filled):
    rows = walk([*range(1, seen), seen + gap])
    expected = walk(range(1, seen + gap + 1)) if filled else rows
    result = fill_gaps(rows, 30, 30)
    np.testing.assert_allclose(result[:, :8], expected[:, :8])
    assert (result[:, 8] < 0).sum() == gap * filled


def test_frames_that_a_stride_skipped_are_filled_in_short_tracks_too():
    np.testing.assert_allclose(fill_gaps(walk([1, 6]), 30, 30, stride=5)[:, :8], walk(range(1, 7))[:, :8])


@pytest.mark.parametrize("length", [1, 2, 40, 500])
def test_gsi_is_the_exact_gaussian_process(length):
    rows = walk(range(length), noise=2)
    scale = np.clip(12 * np.log(12**3 / length), 1 / 12, 144)
    kernel = np.exp(-0.5 * ((rows[:, :1] - rows[:, 0]) / scale) ** 2)
    expected = kernel @ cho_solve(cho_factor(kernel + 1e-10 * np.eye(length)), rows[:, 2:6])
    np.testing.assert_allclose(smooth(rows, 12)[:, 2:6], expected, atol=0.02)


def test_an_hour_long_track_is_smoothed_without_seams():
    error = smooth(walk(range(100_000), noise=2), 12)[:, 2] - walk(range(100_000))[:, 2]
    assert error.std() < 0.8
    assert np.abs(np.diff(error[50:-50], 2)).max() < 0.5  # a step between windows would be a sharp bend


@pytest.mark.parametrize(("post", "idle"), [("link", 2), ("linear", 1), ("link,gsi", 0)])
def test_settings_that_no_step_reads_are_warned_of(post, idle, recwarn):
    warn_if_no_step_reads(post.split(","), {"max_gap", "gsi_tau", "max_age"})
    assert [f"no effect with post={post}" in str(said.message) for said in recwarn] == [True] * idle

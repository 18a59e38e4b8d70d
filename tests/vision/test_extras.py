import numpy as np
import pytest

from mpt_torch.vision.extras import Carrier, Mask, following, joined, mask_array, moved, with_whole_masks


@pytest.mark.parametrize("parts", [1, 4, 12])
def test_frames_between_looks_get_the_last_looks_keypoints_at_their_own_boxes(parts):
    tracks = np.array([[frame, id, 5 * frame, id, 5 * frame + 9, 50] for frame in range(1, 13) for id in (1, 2)], float)
    looks, true = np.array([1, 4, 5, 9]), np.column_stack([tracks[:, 2:4], np.ones(24)])[:, None]
    true[(tracks[:, 1] == 2) & np.isin(tracks[:, 0], range(5, 9))] = np.nan  # hidden at the look in frame 5
    given = np.where(np.isin(tracks[:, 0], looks)[:, None, None], true, np.nan)
    carrier = Carrier(looks)
    pieces = zip(np.split(tracks, parts), np.split(given, parts), strict=True)
    filled = [carrier.fill(rows, {"keypoints": points})["keypoints"] for rows, points in pieces]
    np.testing.assert_array_equal(np.concatenate(filled), true)


def test_a_crops_masks_come_to_lie_in_the_frame_and_follow_their_boxes():
    pixels = np.random.default_rng(0).random((6, 8)) < 0.5
    extras = joined([{}, moved({"masks": mask_array([Mask.of(pixels)])}, 10, 3)], [1, 1])
    extras = following(extras, np.zeros((2, 4)), np.tile([2, -1], (2, 2)))
    np.testing.assert_array_equal(
        with_whole_masks(extras, 20, 30)["masks"], np.pad([pixels], ((1, 0), (2, 12), (12, 10)))
    )

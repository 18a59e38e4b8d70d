import cv2
import numpy as np
import pytest
import torch
from matplotlib.path import Path as Polygon

from mpt_torch.sites.ground import Ground
from mpt_torch.sites.regions import inside_any

TO_METRES = np.array([[0.006, 0, -5.6], [0, -0.0005, 14], [0, 0.004, -1.3]])  # the horizon is at y = 325


def seen(pixels):
    return cv2.perspectiveTransform(pixels[None], TO_METRES)[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("origin", [0, 5e6])
def test_a_fit_agrees_with_opencv_and_gives_no_place_above_the_horizon(seed, origin):
    pixels = np.random.default_rng(seed).uniform((0, 500), (1920, 1080), (30, 2))
    fitted = Ground.of_points(np.c_[pixels, seen(pixels) + origin][: 4 + seed])
    assert np.abs(fitted.to_metres(pixels) - origin - seen(pixels)).max() < 1e-4
    assert np.abs(fitted.to_pixels(seen(pixels) + origin) - pixels).max() < 0.01
    for ground in (fitted, Ground.of_homography(TO_METRES), Ground.of_homography(-3 * TO_METRES)):
        boxes = np.array([[0, 0, 50, 300.0], [0, 0, 50, 400]])
        assert np.isnan(ground.places(boxes)).tolist() == [[True, True], [False, False]]
        assert np.allclose(ground.places(torch.tensor(boxes)), ground.places(boxes), equal_nan=True)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0, 0, 0], [5, 5, 1, 0], [10, 10, 1, 1], [0, 9, 0, 1]], "in a line in the picture"),
        ([[0, 0, 0, 0], [9, 0, 1, 0], [9, 9, 2, 0], [0, 9, 3, 0]], "in a line on the ground"),
        ([[0, 0, 0, 0], [9, 0, 1, 0], [9, 9, 0, 1], [0, 9, 1, 1]], "no camera can see"),
        ([[0, 0, 0, 0], [9, 0, 1, 0], [9, 9, 1, 1]], "four or more"),
        ([[0, 0, 0], [9, 0, 1], [9, 9, 1], [1, 2, 3]], "four numbers"),
    ],
)
def test_points_that_fix_no_ground_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        Ground.of_points(points)


def test_a_poor_fit_warns_and_a_flat_matrix_is_refused():
    with pytest.warns(UserWarning, match="poor fit: point 5"):
        Ground.of_points([[0, 0, 0, 0], [90, 0, 9, 0], [90, 90, 9, 9], [0, 90, 0, 9], [45, 40, 6, 4]])
    with pytest.raises(ValueError, match="cannot be inverted"):
        Ground.of_homography([[1, 2, 3], [2, 4, 6], [0, 0, 1]])


def test_areas_agree_with_matplotlib():
    random = np.random.default_rng(0)
    points, areas = random.uniform(0, 1, (500, 2)), random.uniform(0, 1, (3, 5, 2))
    assert (inside_any(areas, points) == np.any([Polygon(one).contains_points(points) for one in areas], 0)).all()

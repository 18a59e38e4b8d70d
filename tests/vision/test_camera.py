import sys

import cv2
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from mpt_torch.io.tables.mot import read_warps
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.vision import flow
from mpt_torch.vision.camera import METHODS, MODELS, CameraMotion
from mpt_torch.vision.fitting import fit_warps
from tests.support.footage import texture
from tools.camera_motion import PETS, corner_error, estimate, shaken, shaky_cameras, shots

NOBODY = torch.zeros(0, 4)
IDENTITY = torch.eye(3, dtype=torch.float64)


def scene(height=240, width=320, seed=0):
    """Detail at two scales, as real scenes have."""
    coarse = cv2.resize(texture(height // 4, width // 4, seed + 100), (width, height))
    return coarse // 2 + texture(height, width, seed) // 2


def similarity(x, y, degrees=0, zoom=1):
    return np.vstack([cv2.getRotationMatrix2D((100, 100), degrees, zoom), [0, 0, 1]]) + np.outer([x, y, 0], [0, 0, 1])


def moved(image, warp):
    return cv2.warpPerspective(image, warp, image.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def between(motion, pairs, boxes=None):
    previous, current = ([motion.reduce(torch.from_numpy(pair[side])) for pair in pairs] for side in (0, 1))
    return motion(previous, current, boxes or [NOBODY] * len(pairs))


def error(warp, truth, image):
    return corner_error(np.stack([warp] * 2), np.stack([truth] * 2), *image.shape[1::-1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [(240, 320), (641, 361), (400, 400)])
def test_a_known_warp_is_found_despite_a_change_of_exposure(method, size):
    image, truth = scene(*size), similarity(6, -4, 1, 1 if method == "ecc" else 1.01)
    (warp,) = between(CameraMotion(method), [(image, cv2.add(moved(image, truth), (12, 12, 12, 0)))])
    assert error(warp, truth, image) < (1.5 if method == "orb" else 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_homography_follows_a_tilt(method):
    image, truth = scene(), np.array([[1.01, 0.01, 2], [0, 0.99, -3], [6e-5, -5e-5, 1]])
    errors = [
        error(between(CameraMotion(method, model=model), [(image, moved(image, truth))])[0], truth, image)
        for model in MODELS
    ]
    assert errors[0] > 2 > errors[1]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", METHODS)
def test_a_cut_a_black_frame_and_noise_give_the_identity(method, model):
    image, black = scene(), np.zeros((240, 320, 3), np.uint8)
    noise = np.random.default_rng(0).integers(0, 12, (2, 240, 320, 3), np.uint8)
    pairs = [(image, scene(seed=1)), (image, black), (black, image), (black, black), tuple(noise)]
    pairs += [(image, image[:100]), (image[:1, :1], image[1:2, 1:2])]
    assert torch.equal(between(CameraMotion(method, model=model), pairs), IDENTITY.expand(7, 3, 3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [(240, 320), (320, 240)])
def test_what_is_in_the_boxes_is_not_taken_for_the_camera(method, size):
    image, edge = scene(*size), size[1] * 7 // 10
    crowded = np.hstack([moved(image, similarity(0, 4))[:, :edge], image[:, edge:]])
    boxes = torch.tensor([[-5, -5, edge + 3, 999, 0.9], [torch.nan] * 5])
    blind, masked = between(CameraMotion(method), [(image, crowded)] * 2, [NOBODY, boxes])
    assert error(masked, np.eye(3), image) < 1 < error(blind, np.eye(3), image)


@pytest.mark.parametrize("model", MODELS)
def test_a_warp_does_not_depend_on_the_batch_or_the_threads(model):
    images = [scene(*size, seed) for seed, size in enumerate([(240, 320), (333, 201), (90, 700), (240, 320)])]
    pairs = [(image, moved(image, similarity(3, -2, 0.5))) for image in images] + [(images[0], images[0] * 0)]
    boxes, motion = (
        [torch.tensor([[10.0, 20, 60, 80]] * count).view(-1, 4) for count in range(5)],
        CameraMotion(model=model),
    )
    alone = torch.cat([between(motion, [pair], [own]) for pair, own in zip(pairs, boxes, strict=True)])
    assert (alone[:4, 0, 2] > 1).all()
    torch.set_num_threads(3)
    try:
        assert torch.equal(between(motion, pairs, boxes), alone)
    finally:
        torch.set_num_threads(1)


def test_flow_agrees_with_opencvs_lucas_kanade():
    image = scene(*flow.VIEW_SIZE)[..., 0].copy()
    greys = [image, moved(image, similarity(5, 3, 1))]
    source, target = (flow.build_pyramid(torch.from_numpy(grey)[None]) for grey in greys)
    points, usable = flow.find_corners(source, NOBODY[None])
    ours, found = flow.follow_points(source, target, points)
    kept, size = (usable & found)[0], torch.tensor(flow.VIEW_SIZE[::-1])
    theirs = cv2.calcOpticalFlowPyrLK(*greys, (points[0] * size - 0.5).numpy(), None)[0].reshape(-1, 2) + 0.5
    assert kept.sum() > 80
    assert np.median(np.linalg.norm((ours[0] * size).numpy() - theirs, axis=1)[kept]) < 0.2


def test_the_fit_survives_outliers():
    generator = torch.Generator().manual_seed(0)
    before, wild = torch.rand(2, 30, 112, 2, generator=generator, dtype=torch.float64) - 0.5
    truth = torch.tensor([[0.99, -0.02, 0.03], [0.02, 0.99, -0.01], [0, 0, 1]], dtype=torch.float64)
    outlier, valid = torch.rand(2, 30, 112, generator=generator) < torch.tensor([0.45, 0.8])[:, None, None]
    after = torch.where(outlier[..., None], before + wild / 5, before @ truth[:2, :2].T + truth[:2, 2])
    warps, good = fit_warps(before, after.masked_fill(~valid[..., None], torch.nan), valid, "similarity")
    assert good.all()
    torch.testing.assert_close(warps, truth.expand_as(warps), atol=1e-4, rtol=0)
    assert not fit_warps(before, before + wild / 5, valid, "similarity")[1].any()


def test_flow_stays_on_the_gpu():
    with FakeTensorMode():
        pyramid = flow.build_pyramid(torch.zeros(2, *flow.VIEW_SIZE, dtype=torch.uint8, device="cuda"))
        points, usable = flow.find_corners(pyramid, torch.zeros(2, 3, 4, device="cuda"))
        origins, found = flow.follow_points(pyramid, pyramid, points)
        warps, _ = fit_warps(origins.double(), points.double(), usable & found, "similarity")
    assert (warps.device.type, warps.shape) == ("cuda", (2, 3, 3))


def test_bad_arguments_and_a_missing_opencv_are_named(monkeypatch):
    with pytest.raises(ValueError, match="did you mean 'flow'"):
        CameraMotion("flows")
    with pytest.raises(ValueError, match=r"frame must be \[H, W, 3\] uint8"):
        CameraMotion().reduce(torch.zeros(3, 8, 8))
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(ImportError, match=r"orb needs OpenCV.*Use flow"):
        CameraMotion("orb")
    assert CameraMotion()([], [], []).shape == (0, 3, 3)


def test_flow_undoes_a_shaken_pets09(shared):
    cameras = shaky_cameras(25)
    (warps,) = estimate([CameraMotion()], shaken(shots(shared / "data" / PETS), cameras))
    assert corner_error(warps, cameras @ np.linalg.inv(np.roll(cameras, 1, 0)), 768, 576) < 0.5


def test_flow_agrees_with_the_stored_warps_of_a_walking_camera(shared):
    folder = shared / "data/MOT17-val/MOT17-11-FRCNN"
    (warps,) = estimate([CameraMotion()], shots(folder))
    assert corner_error(warps, read_warps(folder / "cmc.txt"), 1920, 1080) < 1.5


def test_cuts_between_real_scenes_give_the_identity(shared):
    videos = sorted(shared.glob("data/*/*/video.*"))
    firsts = [cv2.resize(next(read_frames(video))[1], (640, 360)) for video in videos[:3]]
    views = [*firsts, *(image[::-1].copy() for image in firsts)]
    pairs = [(one, other) for one in views for other in views if one is not other]
    assert torch.equal(between(CameraMotion(), pairs), IDENTITY.expand(len(pairs), 3, 3))


def test_captions_and_black_bars_do_not_hold_a_dim_scene_still(shared):
    image, truth = next(shots(shared / "data" / PETS))[0] // 2, similarity(9, -6, 0.5)
    pair = [image, moved(image, truth)]
    for frame in pair:
        frame[:40] = frame[-40:] = 0
        cv2.putText(frame, "2024-05-17 14:03:59 Fri", (20, 80), cv2.FONT_HERSHEY_SIMPLEX, 0.9, (255, 255, 255), 2)
        cv2.putText(frame, "Camera 01", (580, 510), cv2.FONT_HERSHEY_SIMPLEX, 0.9, (255, 255, 255), 2)
    assert error(between(CameraMotion(), [pair])[0], truth, image) < 1


@pytest.mark.parametrize(("shift", "still"), [(0, True), (0.15, False), (3, False), (30, False)])
def test_no_flow_is_computed_for_a_still_camera_but_a_slow_pan_is_followed(monkeypatch, shift, still):
    image, truth = scene(*flow.VIEW_SIZE), similarity(shift, 0)
    after = moved(image, truth) + np.random.default_rng(0).normal(0, 1, image.shape)
    after[100:200, 50:90] = 200  # somebody whom the detector missed
    if still:
        monkeypatch.delattr(flow, "build_pyramid")
    (warp,) = between(CameraMotion(), [(image, after.round().clip(0, 255).astype(np.uint8))])
    assert torch.equal(warp, IDENTITY) == still
    assert error(warp, truth, image) < 0.12

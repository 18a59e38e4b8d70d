"""The choice of looks, mostly with a detector that sees only what is large enough."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from mpt_torch import track_files, track_frames
from mpt_torch.archive.progress import Tally
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.tracking.presets import load_preset
from mpt_torch.vision.attention import STORED, Attention, Planner
from mpt_torch.vision.changes import changed_cells, thumbnail_of
from mpt_torch.vision.merging import merge
from mpt_torch.vision.networks import networks_of
from mpt_torch.vision.observations import Observation
from mpt_torch.vision.perception import Perception
from mpt_torch.vision.profiles import PROFILES
from mpt_torch.vision.windows import Lens, Window, region_of
from tests.support.archives import checkpoints_in, shrink_rounds
from tests.support.footage import encode, texture

PLAIN = {"reid": "none", "cmc": "none", "compile": False, "device": "cpu"}


class Blobs:
    """Shrinks each image to 640 pixels, and finds the red blocks that are then 14 pixels tall."""

    def __init__(self):
        self.shapes = []

    def __call__(self, images):
        self.shapes += [image.shape[:2] for image in images]
        return [self.find(image) for image in images]

    def find(self, image):
        red = image[..., 0].astype(int) - image[..., 1] > 100
        boxes = [[x.start, y.start, x.stop, y.stop, 0.9] for y, x in ndimage.find_objects(ndimage.label(red)[0])]
        least = 14 * max(max(image.shape) / 640, 1)
        return np.array([box for box in boxes if box[3] - box[1] >= least]).reshape(-1, 5)


def scene(size, count, boxes_at, noise=2.0):
    """Frames with red blocks on grey ground, in drifting light."""
    ground = texture(*size).mean(2, keepdims=True).repeat(3, 2).astype(np.float32) / 2 + 50
    grain = np.random.default_rng(0).normal(0, noise, (3, *size, 1)).astype(np.float32)
    for number in range(1, count + 1):
        frame = (ground * np.float32(1 + number / 2000) + grain[number % 3]).astype(np.uint8)
        for x1, y1, x2, y2 in boxes_at(number):
            frame[y1:y2, x1:x2] = (230, 30, 30)
        yield frame


def looks_at(frames, detector, rate=10, batch=1):
    perception = Perception(networks_of({"detector": detector, **PLAIN}, lasting=False))
    video, frames, seen = perception.context(load_preset("default"), pace=STORED), list(frames), []
    video.set_timing(rate)
    for first in range(0, len(frames), batch):
        some = frames[first : first + batch]
        seen += perception.look([video] * len(some), some, times=[(first + at) / rate for at in range(len(some))])
        video.attention = Attention.restored(json.loads(json.dumps(video.attention.saved())))
    return seen


def visitor(number):
    """Enters in frame 51, stands from 71 to 220, and leaves after 240."""
    x = 2 * (min(number, 70) - 50 + max(number - 220, 0))
    return [(x, 30, x + 20, 80)] if 50 < number <= 240 else []


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    frames = list(scene((112, 160), 300, visitor))
    return encode(tmp_path_factory.mktemp("quiet") / "door.mp4", frames, rate=10, crf="16", preset="ultrafast")


@pytest.mark.parametrize("post", [None, "none"])
def test_somebody_who_stands_still_keeps_id_and_rows_without_the_detector(quiet, post):
    table = track_files(quiet, detector=(blobs := Blobs()), post=post, **PLAIN)["door"].to_pydict()
    assert set(table["id"]) == {1}
    assert 51 <= table["frame"][0] <= 55
    assert table["frame"] == list(range(table["frame"][0], 241))
    np.testing.assert_allclose(table["x1"], [visitor(number)[0][0] for number in table["frame"]], atol=4)
    assert len(blobs.shapes) < 80


def test_track_frames_gives_every_frame_of_a_quiet_video(quiet):
    frames = list(track_frames(quiet, detector=(blobs := Blobs()), end=12, **PLAIN))
    assert [frame.number for frame in frames] == list(range(1, 121))
    assert all(frame.tracks[:, 4].tolist() == [1] for frame in frames[55:])
    assert len(blobs.shapes) < 60


@pytest.mark.filterwarnings("ignore:.*nothing was detected")
@pytest.mark.parametrize("options", [{"look": "all"}, {"preset": "bytetrack"}])
def test_the_choosing_is_off_on_request_and_for_the_papers(quiet, options):
    track_files(quiet, detector=(blobs := Blobs()), end=4, **PLAIN, **options)
    assert blobs.shapes == [(112, 160)] * 40


def near_and_far(number):
    return [(100 + 6 * number, 300, 180 + 6 * number, 500), (1000 + 2 * number, 60, 1010 + 2 * number, 84)]


@pytest.mark.parametrize("count", [1, 2])
def test_a_function_gets_crops_of_its_own_size_and_finds_small_people_in_any_batch(count):
    frames = list(scene((720, 1280), 24, lambda number: near_and_far(number)[-count:], noise=0))
    seen, batched = looks_at(frames, blobs := Blobs()), looks_at(frames, Blobs(), batch=7)
    assert (640, 640) in blobs.shapes
    assert len(blobs.shapes) <= 1.5 * len(frames)
    for number, (one, other) in enumerate(zip(seen, batched, strict=True), 1):
        np.testing.assert_array_equal(one.detections, other.detections)
        if one.looked and number > 5:
            np.testing.assert_allclose(sorted(one.detections[:, :4].tolist()), near_and_far(number)[-count:], atol=1)


@pytest.mark.parametrize("moving", [False, True])
def test_a_function_that_replays_boxes_gets_one_call_for_each_frame(moving):
    script = iter(range(1, 41))

    def replay(images):
        return [[[*near_and_far(next(script))[0], 0.9]] for _ in images]

    frames = scene((720, 1280), 40, near_and_far if moving else lambda _: [], noise=0)
    found = [seen.detections[:, :4].tolist() for seen in looks_at(frames, replay, batch=8)]
    assert found == [[list(near_and_far(number)[0])] for number in range(1, 41)]


def test_tracks_are_carried_on_between_the_looks_of_a_live_loop(tmp_path):
    frames = list(scene((112, 160), 45, lambda number: [(2 * number, 30, 2 * number + 20, 80)]))
    video = encode(tmp_path / "walk.mp4", frames, rate=30, crf="16", preset="ultrafast")
    tracked = list(track_frames(video, detector=(blobs := Blobs()), profile="fast", **PLAIN))
    assert (len(tracked), len(blobs.shapes)) == (45, 15)
    assert {frame.tracks[0, 4] for frame in tracked} == {1}
    np.testing.assert_allclose([frame.tracks[0, 0] for frame in tracked[15:]], 2 * np.arange(16, 46), atol=1.5)


def test_a_function_that_refuses_crops_gets_whole_frames():
    def strict(images):
        assert all(image.shape == (720, 1280, 3) for image in images)
        return Blobs()(images)

    seen = looks_at(scene((720, 1280), 6, near_and_far, noise=0), strict)
    assert [own.detections[:, :4].tolist() for own in seen] == [[list(near_and_far(n)[0])] for n in range(1, 7)]


@pytest.mark.parametrize("noise", [0, 4, 10])
def test_noise_is_no_change_but_a_colour_of_equal_brightness_and_a_moved_camera_are(noise):
    random, ground = np.random.default_rng(noise), texture(480, 660) // 2 + 60

    def thumbnail(image):
        return thumbnail_of((image[:, :640] + random.normal(0, noise, (480, 640, 3))).clip(0, 255).astype(np.uint8))

    reference, tinted = thumbnail(ground), ground.copy()
    tinted[100:130, 200:212] += np.array([50, -25, 0]).astype(np.uint8)
    assert not changed_cells(reference, thumbnail(ground)).any()
    assert 0 < changed_cells(reference, thumbnail(tinted)).sum() < 9
    assert changed_cells(reference, thumbnail(ground[:, 4:])).mean() > 0.9


@pytest.mark.parametrize("seed", range(20))
def test_windows_hold_every_marked_cell_and_stay_in_the_frame(seed):
    random = np.random.default_rng(seed)
    height, width = random.integers(20, 200, 2) * 10
    cells, lens = random.random((10, 10)) < random.uniform(0.02, 0.3), Lens((320, 416), free=seed % 2 == 0)
    shown = np.zeros((height, width), bool)
    for left, top, right, bottom, _ in lens.cover(
        region_of(cells, (height, width)), (height, width), random.uniform(0.3, 1.5)
    ):
        assert 0 <= left < right <= width
        assert 0 <= top < bottom <= height
        shown[top:bottom, left:right] = True
    marked = np.array(Image.fromarray(cells).resize((width, height), Image.Resampling.NEAREST))
    assert shown[ndimage.binary_erosion(marked)].all()


def test_a_box_that_a_window_cuts_gives_way_and_keypoints_follow_theirs():
    windows = [Window(0, 0, 120, 200, 1.0), Window(80, 50, 300, 200, 1.0)]
    cut = Observation(np.array([[100.0, 60, 120, 160, 0.9, 0]]), {"keypoints": np.zeros((1, 1, 3))})
    whole = Observation(np.array([[20.0, 10, 70, 110, 0.6, 0]]), {"keypoints": np.array([[[30.0, 20, 1]]])})
    seen = merge([cut, whole], windows, (200, 300), Observation.empty())
    assert seen.detections.tolist() == [[100, 60, 150, 160, 0.6, 0]]
    assert seen.extras["keypoints"].tolist() == [[[110, 70, 1]]]


def test_quick_objects_are_looked_at_more_often_and_small_ones_more_closely():
    def plan(side, speed):
        planner, frames = (
            Planner(Lens((416, 416), free=True), PROFILES["balanced"].budget, 30, STORED),
            texture(544, 976),
        )
        boxes = [[[x, 200, x + side, 200 + side] for x in range(0, 700, 100)]]
        known = {"size": [544, 960], "surveys": boxes, "speed": speed, "surveyed_at": 0, "whole_at": 0}
        chosen, after = planner.plan(Attention(thumbnail_of(frames[:, :960]), **known), frames[:, 16:], 0)
        return chosen.windows[-1].scale, after.due

    (scale, wait), (coarse, _), (_, sooner) = plan(30, 1), plan(200, 1), plan(30, 8)
    assert scale > 1.5 * coarse
    assert sooner < 1 / 30 < wait


def test_the_built_in_detector_finds_distant_people_alike_on_any_cores_and_after_a_resume(
    shared, tmp_path, monkeypatch
):
    frames = np.full((8, 1080, 1920, 3), 90, np.uint8)
    for frame, source in zip(frames, decode_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"), strict=False):
        frame[200:392, 1200:1520] = np.asarray(Image.fromarray(source.image[100:388, 220:700]).resize((320, 192)))
    video = encode(tmp_path / "far.mp4", frames, rate=10, preset="ultrafast")
    options = {"detector_weights": shared / "weights/yolox_nano_coco.pth", **PLAIN}
    chosen, whole = (track_files(video, look=look, **options)["far"] for look in ("auto", "all"))
    assert sum(chosen["score"].to_numpy() > 0.6) >= 16 > 2 * sum(whole["score"].to_numpy() > 0.6)
    torch.set_num_threads(2)
    try:
        assert track_files(video, batch=2, **options)["far"] == chosen
    finally:
        torch.set_num_threads(1)

    def interrupt(self, name, progress):
        if progress.frames >= 3:
            raise KeyboardInterrupt

    options |= {"output": tmp_path / "out", "batch": 1, "checkpoint_every": 0}
    shrink_rounds(monkeypatch.setattr)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tally, "advance", interrupt)
        track_files(video, **options)
    assert checkpoints_in(tmp_path / "out")
    assert track_files(video, **options)["far"] == chosen

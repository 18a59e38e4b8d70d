"""Measure camera motion on real footage: the figures of docs/results/camera-motion.md.

python tools/camera_motion.py accuracy $MPT_SHARED/data
python tools/camera_motion.py time $MPT_SHARED/data
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from mpt_torch import track_videos
from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.scoring import COMBINED, score_tracks
from mpt_torch.io.tables import mot
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.vision.camera import METHODS, CameraMotion

MOVING = ("MOT17-val/MOT17-09-FRCNN", "MOT17-val/MOT17-11-FRCNN")
PETS = "MOT15/PETS09-S2L1"
LiveFrame = tuple[np.ndarray, Tensor]  # a frame and its boxes


def shots(folder: Path) -> Iterator[LiveFrame]:
    rows = mot.read_detections(folder / "det/det.txt")
    for number, image in read_frames(next(folder.glob("video.*"))):
        yield image, torch.from_numpy(rows[(rows[:, 0] == number) & (rows[:, 5] > 0.3), 1:5])


def shaken(steady: Iterator[LiveFrame], cameras: np.ndarray) -> Iterator[LiveFrame]:
    for (image, boxes), camera in zip(steady, cameras, strict=False):
        corners = boxes.numpy().reshape(-1, 2) @ camera[:2, :2].T + camera[:2, 2]
        centred = camera[:2].copy()
        centred[:, 2] += (camera[:2, :2].sum(1) - 1) / 2  # OpenCV counts from the first pixel's centre
        yield cv2.warpAffine(image, centred, image.shape[1::-1]), torch.from_numpy(corners.reshape(-1, 4))


def shaky_cameras(count: int) -> np.ndarray:
    """`[count, 3, 3]`, each up to 15 pixels, 1.5 degrees and 2% of zoom from rest."""
    cameras = np.tile(np.eye(3), (count, 1, 1))
    for camera, (x, y, roll, zoom) in zip(cameras, np.random.default_rng(0).uniform(-1, 1, (count, 4)), strict=True):
        camera[:2] = cv2.getRotationMatrix2D((384, 288), 1.5 * roll, 1 + 0.02 * zoom)
        camera[:2, 2] += 15 * x, 15 * y
    return cameras


def estimate(motions: Sequence[CameraMotion], video: Iterator[LiveFrame], batch: int = 8) -> list[np.ndarray]:
    """Each method's `[frames, 3, 3]`."""
    warps = [[np.eye(3)[None]] for _ in motions]
    first = torch.from_numpy(next(video)[0])
    last = [motion.reduce(first) for motion in motions]
    while part := list(islice(video, batch)):
        for index, motion in enumerate(motions):
            views = [motion.reduce(torch.from_numpy(image)) for image, _ in part]
            warps[index].append(motion([last[index], *views[:-1]], views, [boxes for _, boxes in part]).numpy())
            last[index] = views[-1]
    return [np.concatenate(own) for own in warps]


def corner_error(warps: np.ndarray, truth: np.ndarray, width: int, height: int) -> float:
    """The distance at the worst of the four corners, on the median frame."""
    corners = np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    ours, theirs = (moved[:, :2] / moved[:, 2:] for moved in (warps[1:] @ corners, truth[1:] @ corners))
    return float(np.median(np.linalg.norm(ours - theirs, axis=1).max(1)))


def accuracy(data: Path, methods: Sequence[str], frames: int) -> None:
    motions, folders = [CameraMotion(method) for method in methods], [data / name for name in MOVING]
    stored = [mot.read_warps(folder / "cmc.txt") for folder in folders]
    found = zip(*(estimate(motions, shots(folder)) for folder in folders), strict=True)
    warps = {"cmc.txt": stored, "none": [np.tile(np.eye(3), (len(own), 1, 1)) for own in stored]}
    warps.update(zip(methods, map(list, found), strict=True))
    cameras = shaky_cameras(frames)
    shakes = cameras @ np.linalg.inv(np.roll(cameras, 1, 0))
    steadied = dict(zip(methods, estimate(motions, shaken(shots(data / PETS), cameras)), strict=True))
    steadied["none"] = np.tile(np.eye(3), (frames, 1, 1))
    rows = [mot.read_detections(folder / "det/det.txt") for folder in folders]
    embeddings = [np.load(folder / "det/embeddings.npy") for folder in folders]
    truth = {folder.name: mot.read_tracks(folder / "gt/gt.txt") for folder in folders}
    table: dict[str, dict[str, float | str]] = {}
    for name, own in warps.items():
        table[name] = {
            "09, px": corner_error(own[0], stored[0], 1920, 1080),
            "11, px": corner_error(own[1], stored[1], 1920, 1080),
            "shaken PETS09, px": corner_error(steadied[name], shakes, 768, 576) if name in steadied else "",
        }
        for column, features in (("HOTA, motion", None), ("HOTA, appearance", embeddings)):
            tracks = track_videos(rows, "imprasso", post="none", compile=False, embeddings=features, warps=own)
            results = {key: result.numpy() for key, result in zip(truth, tracks, strict=True)}
            table[name][column] = score_tracks(truth, results)[COMBINED]["HOTA"]
    print_table("warps", table)


def opencv_flow(video: Sequence[LiveFrame]) -> None:
    """Sparse flow with BoT-SORT's settings: half size, and up to 1,000 corners."""
    previous = None
    for image, _ in video:
        grey = cv2.resize(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), None, fx=0.5, fy=0.5)
        if previous is not None:
            corners = cv2.goodFeaturesToTrack(previous, 1000, 0.01, 1, blockSize=3)
            moved, found, _ = cv2.calcOpticalFlowPyrLK(previous, grey, corners, corners.copy())
            cv2.estimateAffinePartial2D(corners[found == 1], moved[found == 1])
        previous = grey


def timing(data: Path, methods: Sequence[str], frames: int) -> None:
    def ours(method: str, batch: int) -> Callable[[Sequence[LiveFrame]], object]:
        return lambda video: estimate([CameraMotion(method)], iter(video), batch)

    runs = {"flow, 8 pairs a call": ours("flow", 8), **{method: ours(method, 1) for method in methods}}
    runs["OpenCV's sparse flow"] = opencv_flow
    table: dict[str, dict[str, float | str]] = {name: {} for name in runs}
    for column, folder in (("768x576", PETS), ("1920x1080", MOVING[1])):
        video = list(islice(shots(data / folder), frames))
        for name, run in runs.items():
            run(video[:2])
            start = time.perf_counter()
            run(video)
            table[name][column] = (time.perf_counter() - start) * 1000 / (len(video) - 1)
    print_table("ms a frame", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "time"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--frames", type=int, default=129, help="that are timed, or shaken")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    (accuracy if arguments.what == "accuracy" else timing)(arguments.data, arguments.methods, arguments.frames)

"""The tables of docs/results/sites.md: IDF1 across cameras, and the CPU time of sharing ids against that of tracking.

python tools/sites.py DATA [SITE ...]     DATA holds a folder of sequences and a site file for each site
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mpt_torch import MultiStreamTracker, SharedIds, track_videos
from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.across_cameras import score_across_cameras
from mpt_torch.evaluation.site_simulator import CROSSROADS_CAMERAS, cars, detect, film, roughened
from mpt_torch.evaluation.truth import Named, read_truth
from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.io.tables.mot import read_detections
from mpt_torch.sites.ground import feet_of
from mpt_torch.sites.joining import View, share_ids
from mpt_torch.sites.site_file import read_site
from mpt_torch.tracking.columns import Stored, Track, as_track_rows

# How far the four points of a rough calibration are misplaced, in metres.
ERRORS = {"WILDTRACK-sim": 0.5, "Terrace-sim": 0.5, "CAMPUS": 0.5, "crossroads": 3.0}
Result = TypeVar("Result")


class Camera(NamedTuple):
    """One camera of a site with ground truth."""

    detections: np.ndarray
    truth: np.ndarray
    homography: np.ndarray
    size: tuple[int, int] | None


def load(data: Path, name: str) -> tuple[dict[str, Camera], float]:
    """Give a site's cameras that have a ground, and their frame rate."""
    cameras, rate = {}, 10.0
    if name == "crossroads":
        for seed, (own, pinhole) in enumerate(CROSSROADS_CAMERAS.items()):
            truth = film(cars(0, 120), pinhole, np.arange(1200) / rate)
            cameras[own] = Camera(detect(truth, seed), truth, pinhole.homography, pinhole.size)
        return cameras, rate
    site = read_site(data / f"{name}.yaml")
    for own in sorted(site.names):
        folder, ground = data / name / own, site.camera(own).ground
        if ground and (source := read_sequence(folder)):
            detections, truth = read_detections(folder / "det/det.txt"), read_truth(folder / "gt/gt.txt").rows
            cameras[own], rate = Camera(detections, truth, ground.homography, source.size), source.frame_rate or rate
    return cameras, rate


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Give what `work` returns, and its CPU seconds."""
    start = time.process_time()
    return work(), time.process_time() - start


def track_live(cameras: dict[str, Camera], rate: float) -> list[dict[str, np.ndarray]]:
    """Give each frame's tracks by camera."""
    tracker = MultiStreamTracker(frame_rate=rate)
    frames = np.arange(2, max(camera.detections[:, Stored.FRAME].max() for camera in cameras.values()) + 1)
    columns = []
    for camera in cameras.values():
        rows = camera.detections[np.argsort(camera.detections[:, Stored.FRAME], kind="stable")]
        columns.append(np.split(rows[:, Stored.DETECTED], rows[:, Stored.FRAME].searchsorted(frames)))
    return [tracker.update(dict(zip(cameras, tick, strict=True))) for tick in zip(*columns, strict=True)]


def join_live(
    cameras: dict[str, Camera], rate: float, ticks: list[dict[str, np.ndarray]]
) -> list[dict[str, np.ndarray]]:
    """Give each frame's tracks with shared ids."""
    shared = SharedIds()
    for name, camera in cameras.items():
        shared.add(name, camera.homography, camera.size)
    return [shared.update(tracks, index / rate) for index, tracks in enumerate(ticks)]


def join_files(cameras: dict[str, Camera], rate: float, tracks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give each camera's tracks with shared ids."""
    views = {
        name: View(tracks[name], tracks[name][:, Track.FRAME] / rate, camera.homography, camera.size)
        for name, camera in cameras.items()
    }
    return {name: view.tracks for name, view in share_ids(views).views.items()}


def idf1(cameras: dict[str, Camera], tracks: dict[str, np.ndarray]) -> float:
    """Score the cameras laid end to end."""
    truths = {name: Named(camera.truth, {}) for name, camera in cameras.items()}
    return score_across_cameras(truths, {name: Named(rows, {}) for name, rows in tracks.items()})["IDF1"]


def measure(name: str, cameras: dict[str, Camera], rate: float) -> dict[str, float]:
    """Make a site's row of the table."""
    found, tracking = timed(
        lambda: track_videos([own.detections for own in cameras.values()], frame_rate=rate, post="link")
    )
    tracks = {own: rows.numpy() for own, rows in zip(cameras, found, strict=True)}
    ticks, following = timed(partial(track_live, cameras, rate))
    rough = {
        own: camera._replace(
            homography=roughened(camera.homography, feet_of(camera.truth[:, Track.BOX]), ERRORS[name], seed)
        )
        for seed, (own, camera) in enumerate(cameras.items())
    }
    row: dict[str, float] = {}
    seconds: dict[str, float] = {}
    for suffix, site in (("", cameras), (", rough", rough)):
        joined, joining = timed(partial(join_files, site, rate, tracks))
        frames, sharing = timed(partial(join_live, site, rate, ticks))
        live = {own: np.concatenate([as_track_rows(tick[own], n) for n, tick in enumerate(frames, 1)]) for own in site}
        row |= {f"files{suffix}": idf1(site, joined), f"online{suffix}": idf1(site, live)}
        seconds = seconds or {
            "tracking s": tracking,
            "joining s": joining,
            "live tracking s": following,
            "live joining s": sharing,
        }
    return row | seconds


def main() -> None:
    """Print a row for each site as it is done."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("sites", nargs="*", help=", ".join(ERRORS))
    options = parser.parse_args()
    for name in options.sites or ERRORS:
        print_table("site", {name: measure(name, *load(options.data, name))})


if __name__ == "__main__":
    main()

"""`mpt demo`: four simulated videos, tracked in one batch, scored and drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.batch.videos import track_videos
from mpt_torch.evaluation.scoring import Scores, score_tracks
from mpt_torch.evaluation.simulator import Scene, paint_frame, simulate
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.io.video.drawing import draw_tracks, font
from mpt_torch.io.video.encoding import write_video
from mpt_torch.system.replacing import make_way, replacing
from mpt_torch.system.stages import stage

SIMULATED = "simulated by mpt"  # the videos' comment
_RATE = 30
_ORIGIN = "demo"  # a later demo replaces these files, and sets any others aside


def run_demo(output: Path, preset: str, seed: int, frames: int) -> dict[str, Scores]:
    """Write the demo to `output`, and give each scene's scores.

    It is `demo.mp4`, a still `demo.png`, and for each scene a result `<name>.txt` and a sequence folder
    `scenes/<name>`, with its video, detections and ground truth.
    """
    scenes = {
        "quiet": simulate(seed, 6, frames, camera_motion=0),
        "handheld": simulate(seed + 1, 12, frames, camera_motion=1.5),
        "crowd": simulate(seed + 2, 36, frames, camera_motion=0.3),
        "poor-detector": simulate(seed + 3, 12, frames, miss_rate=0.2, duplicate_rate=0.1, clutter=2, jitter=0.035),
    }
    with stage("tracking the scenes"):
        tracked = track_videos(
            [scene.detections for scene in scenes.values()],
            preset,
            embeddings=[scene.embeddings for scene in scenes.values()],
            warps=[scene.warps for scene in scenes.values()],
        )
    results = {name: tracks.numpy() for name, tracks in zip(scenes, tracked, strict=True)}
    panels = []
    for name, scene in scenes.items():
        with replacing(output / f"{name}.txt", _ORIGIN) as partial:
            write_tracks(partial, results[name])
        with stage(f"painting the scene {name}"):
            video = _write_scene(output / "scenes" / name, scene)
        panels.append(_panels(name, video, results[name], scene.warps))

    def mosaics() -> Iterator[np.ndarray]:
        with stage("drawing demo.mp4") as progress:
            for frame, four in enumerate(zip(*panels, strict=True), 1):
                mosaic = np.vstack([np.hstack(four[:2]), np.hstack(four[2:])])
                if frame == frames // 2 + 1:
                    with replacing(output / "demo.png", _ORIGIN) as still:
                        Image.fromarray(mosaic).save(still)
                yield mosaic
                progress(frame, frames)

    with replacing(output / "demo.mp4", _ORIGIN) as partial:
        write_video(partial, mosaics(), _RATE)
    return score_tracks({name: scene.truth for name, scene in scenes.items()}, results)


def _write_scene(folder: Path, scene: Scene) -> Path:
    """Write a sequence folder, and give the path of its video."""
    video, numbers = f"{folder.name}.mp4", np.arange(1, len(scene.warps) + 1)
    with staging(folder) as staged:
        with SequenceWriter(staged, folder.name, _RATE) as writer:
            writer.write(numbers, scene.detections, scene.embeddings, scene.warps)
            writer.finish(scene.size[::-1])
        write_truth(staged, scene.truth)
        write_video(staged / video, (paint_frame(scene, frame) for frame in numbers.tolist()), _RATE, SIMULATED)
    return folder / video


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give an empty folder, whose files move into `folder` if the block ends without an error."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        yield (staged := Path(scratch))
        parts = [path.relative_to(staged).as_posix() for path in staged.rglob("*") if path.is_file()]
        make_way(folder, staged, [_ORIGIN], parts=parts)
        for part in parts:
            (folder / part).parent.mkdir(parents=True, exist_ok=True)
            (staged / part).replace(folder / part)


def write_truth(sequence: Path, truth: np.ndarray) -> None:
    """Write simulated `truth` `[K, 9]` into a sequence folder."""
    rows = truth.copy()
    rows[:, 4:6] -= rows[:, 2:4]
    (sequence / "gt").mkdir(parents=True)
    np.savetxt(sequence / "gt/gt.txt", rows, "%d,%d,%.2f,%.2f,%.2f,%.2f,%d,%d,%.3f")


def _panels(name: str, video: Path, tracks: np.ndarray, warps: np.ndarray) -> Iterator[np.ndarray]:
    for frame in decode_frames(video):
        image = Image.fromarray(draw_tracks(frame.image, tracks, frame.number, warps=warps[: frame.number]))
        pen = ImageDraw.Draw(image)
        pen.rectangle((0, 0, image.width - 1, image.height - 1), outline="black", width=2)
        pen.text((10, 8), f"{name} (simulated)", "white", font(16), stroke_width=2, stroke_fill="black")
        yield np.asarray(image)

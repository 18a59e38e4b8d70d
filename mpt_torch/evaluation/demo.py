"""`mpt demo`: four simulated videos, tracked in one batch, scored and drawn."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.batch.videos import track_videos
from mpt_torch.evaluation.painting import paint_frame
from mpt_torch.evaluation.scoring import Scores, score_tracks
from mpt_torch.evaluation.simulator import Scene, simulate
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.io.video.drawing import draw_tracks, font
from mpt_torch.io.video.encoding import write_video


def run_demo(output: Path, preset: str, seed: int, frames: int) -> dict[str, Scores]:
    """Write `demo.mp4`, a still `demo.png` and a result file for each scene to `output`, and give the scores."""
    scenes = {
        "quiet": simulate(seed, 6, frames, camera_motion=0),
        "handheld": simulate(seed + 1, 12, frames, camera_motion=1.5),
        "crowd": simulate(seed + 2, 36, frames, camera_motion=0.3),
        "poor-detector": simulate(seed + 3, 12, frames, miss_rate=0.2, duplicate_rate=0.1, clutter=2, jitter=0.035),
    }
    tracked = track_videos(
        [scene.detections for scene in scenes.values()],
        preset,
        embeddings=[scene.embeddings for scene in scenes.values()],
        warps=[scene.warps for scene in scenes.values()],
    )
    results = {name: tracks.numpy() for name, tracks in zip(scenes, tracked, strict=True)}
    for name, tracks in results.items():
        write_tracks(output / f"{name}.txt", tracks)

    def mosaic(frame: int) -> np.ndarray:
        panels = [_panel(name, scene, results[name], frame) for name, scene in scenes.items()]
        return np.vstack([np.hstack(panels[:2]), np.hstack(panels[2:])])

    write_video(output / "demo.mp4", map(mosaic, range(1, frames + 1)), 30)
    Image.fromarray(mosaic(frames // 2 + 1)).save(output / "demo.png")
    return score_tracks({name: scene.truth for name, scene in scenes.items()}, results)


def _panel(name: str, scene: Scene, tracks: np.ndarray, frame: int) -> np.ndarray:
    image = Image.fromarray(draw_tracks(paint_frame(scene, frame), tracks, frame))
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 0, image.width - 1, image.height - 1), outline="black", width=2)
    pen.text((10, 8), f"{name} (simulated)", "white", font(16), stroke_width=2, stroke_fill="black")
    return np.asarray(image)

"""What `mpt bench --case video` compares with. Each runs as a process of its own, so that its start counts too."""

from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.vision.images import keep_freed_frames
from mpt_torch.vision.profiles import PROFILES
from mpt_torch.vision.yolox import YoloxDetector

app = typer.Typer(add_completion=False)
Output = Annotated[Path, typer.Option("-o")]
_HIGH_SCORE = 0.6


@app.command()
def eager(
    videos: list[Path], output: Output, detector_weights: Path | None = None, reid_weights: Path | None = None
) -> None:
    """The usual script: the same networks in PyTorch, a frame at a time, into pyxtrackers' ByteTrack.

    The high detections are embedded, as any tracker with appearance needs; pyxtrackers has none that reads them.
    """
    from mpt_torch.evaluation.benchmarks.peers import pyxtrackers
    from mpt_torch.vision.embedder import TorchreidEmbedder

    detector = YoloxDetector(None, detector_weights, engine="torch")
    embedder, peer = TorchreidEmbedder(None, reid_weights, engine="torch"), pyxtrackers()
    output.mkdir(parents=True, exist_ok=True)
    for video in videos:
        tracker = peer.create()
        with (output / f"{video.stem}.txt").open("w") as file:
            for frame in decode_frames(video):
                (found,) = detector([image := torch.from_numpy(frame.image)])
                embedder([image], [found[found[:, 4] > _HIGH_SCORE, :4]])
                tracks = peer.read(tracker.update(peer.prepare(found[:, :5].double().numpy(), None)))
                for x1, y1, x2, y2, identity in np.reshape(tracks, (-1, 5)):
                    box = f"{x1:.2f},{y1:.2f},{x2 - x1:.2f},{y2 - y1:.2f}"
                    file.write(f"{frame.number},{identity:.0f},{box},1,-1,-1,-1\n")


@app.command()
def floor(
    videos: list[Path], output: Output, detector_weights: Path | None = None, reid_weights: Path | None = None
) -> None:
    """Decoding and the detector of `balanced` under `--look all`, one after the other, and nothing else."""
    keep_freed_frames()  # as `mpt track` does
    detector = YoloxDetector(None, detector_weights, pixels=PROFILES["balanced"].pixels)
    for video in videos:
        for frame in decode_frames(video):
            detector([torch.from_numpy(frame.pixels) if isinstance(frame.pixels, np.ndarray) else frame.pixels])


if __name__ == "__main__":
    app()

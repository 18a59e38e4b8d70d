"""Rerun Tables 1 and 2 of the CenterTrack++ paper: `python tools/centertrack_tables.py WEIGHTS SEQUENCE...`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer

from mpt_torch.batch.videos import track_videos
from mpt_torch.cli.options import Device, chosen_device
from mpt_torch.evaluation.scoring import COMBINED, score_tracks
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.training.held_out import last_training_frame
from mpt_torch.vision.centertrack import CenterTrackDetector

ORDERS: dict[str, dict[str, Any]] = {
    "DIS": {"motion_distance": "displacement"},
    "IOU": {"motion_distance": "tracked_iou"},
    "Combined": {"motion_distance": "tracked_sum"},
    "DIS→IOU": {"motion_distance": "displacement", "rematch": "all", "rematch_distance": "tracked_iou"},
    "IOU→DIS": {"motion_distance": "tracked_iou", "rematch": "all", "rematch_distance": "displacement"},
}
# The paper's five rows, then its best one under the other reading of the gate, under none, and without the heads.
ROWS = ORDERS | {f"IOU, gate `{gate}`": ORDERS["IOU"] | {"adjacent_gate": gate} for gate in ("overlap", "none")}
ROWS["IOU, no predictions"] = ORDERS["IOU"] | {"predictions": None}


def detections(detector: CenterTrackDetector, frames: Path, start: int) -> np.ndarray:
    """`[rows, 14]` the frame and the detector's columns, for a video taken to begin at frame `start`."""
    previous, found, rows = None, None, []
    for frame in decode_frames(frames, start=start):
        image = torch.from_numpy(frame.image)
        previous, (found,) = image, detector([image], [previous], [found])
        rows.append(np.insert(found.numpy(force=True), 0, frame.number, 1))
    return np.concatenate(rows)


def table(truths: dict[str, np.ndarray], videos: list[np.ndarray]) -> str:
    """The scores of each of `ROWS`, in Markdown."""
    lines = ["| association | IDF1 | MOTA | IDs | FP | FN | HOTA |", "|---" * 7 + "|"]
    boxes, predictions = [rows[:, :6] for rows in videos], [rows[:, 7:] for rows in videos]
    true_boxes = sum((truth[:, 6] != 0).sum() for truth in truths.values())
    for name, settings in ROWS.items():
        tracks = track_videos(boxes, "centertrack++", compile=False, **{"predictions": predictions, **settings})
        scores = score_tracks(truths, dict(zip(truths, (rows.numpy() for rows in tracks), strict=True)))[COMBINED]
        false, missed = (100 * scores[key] / true_boxes for key in ("FP", "FN"))
        cells = f"{scores['IDF1']:.1f} | {scores['MOTA']:.1f} | {scores['IDSW']} | {false:.1f} | {missed:.1f}"
        lines.append(f"| {name} | {cells} | {scores['HOTA']:.1f} |")
    return "\n".join(lines)


def main(
    weights: Annotated[Path, typer.Argument(help="From `mpt train centertrack`.")],
    sequences: Annotated[list[Path], typer.Argument(help="Sequence folders with frames and ground truth.")],
    holdout: Annotated[float, typer.Option(min=0, max=1, help="Track only this share, at each one's end.")] = 1.0,
    device: Device = "auto",
) -> None:
    """Score the five orders of association with each tracked-box head. FP and FN are per cent of the true boxes."""
    truths, videos = {}, []
    for source in find_sources(sequences):
        if source.frames is None:
            raise typer.BadParameter(f"{source.path} has no frames")
        length = sum(1 for _ in decode_frames(source.frames))  # a header's count is only an estimate
        start = 1 if holdout == 1 else last_training_frame(length, holdout) + 1
        truth = read_tracks(source.path / "gt/gt.txt")
        truths[source.name] = truth[truth[:, 0] >= start]
        videos.append((source.frames, start))
    for number, head in enumerate(("wh", "ltrb"), 1):
        detector = CenterTrackDetector(weights, chosen_device(device), tracked_box=head)
        print(f"Table {number}: `{head}`\n\n{table(truths, [detections(detector, *video) for video in videos])}\n")


if __name__ == "__main__":
    typer.run(main)

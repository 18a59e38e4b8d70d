"""The first frames of the real data, in its layout, so that the commands of the docs run in moments."""

import re
import shutil
from itertools import islice

import numpy as np

from mpt_torch.io.video.decoding import read_frames
from mpt_torch.io.video.encoding import write_video

FRAMES, VIDEO_FRAMES = 40, 6


def _first_rows(source, target, frames):
    lines = np.array(source.read_text().splitlines())
    kept = np.array([float(line.split(",")[0]) <= frames for line in lines])
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text("".join(f"{line}\n" for line in lines[kept]))
    return kept


def shrink_sequence(source, target):
    video = next(source.glob("video.*"), None)
    frames = VIDEO_FRAMES if video else FRAMES
    _first_rows(source / "gt/gt.txt", target / "gt/gt.txt", frames)
    kept = _first_rows(source / "det/det.txt", target / "det/det.txt", frames)
    info = re.sub(r"(?i)(seqLength *= *)\d+", rf"\g<1>{frames}", (source / "seqinfo.ini").read_text())
    (target / "seqinfo.ini").write_text(info)
    if (source / "det/embeddings.npy").exists():
        np.save(target / "det/embeddings.npy", np.load(source / "det/embeddings.npy", mmap_mode="r")[kept])
    if (source / "cmc.txt").exists():
        (target / "cmc.txt").write_text("".join((source / "cmc.txt").read_text().splitlines(True)[:frames]))
    if video:
        write_video(target / "video.mp4", (image for _, image in islice(read_frames(video), frames)), 30)
        shutil.move(target / "video.mp4", target / video.name)


def shrink(shared, target, wanted):
    """Add to `target` the sequences under `wanted`, a path relative to `shared`, or the one that it is in."""
    for info in shared.glob("data/*/*/seqinfo.ini"):
        sequence = info.parent.relative_to(shared)
        if (sequence.is_relative_to(wanted) or wanted.is_relative_to(sequence)) and not (target / sequence).exists():
            shrink_sequence(info.parent, target / sequence)

"""Decoding videos and folders of images, a frame at a time."""

from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np

from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Footage, Frame
from mpt_torch.io.video.image_folders import decode_pictures, probe_pictures
from mpt_torch.io.video.video_files import decode_video, probe_video

__all__ = ["Footage", "Frame", "decode_frames", "probe", "read_frames"]


def probe(path: Path) -> Footage:
    """The rate, length and size of a video or a folder of images, for the cost of one frame."""
    return probe_pictures(path) if path.is_dir() else probe_video(path)


def decode_frames(
    path: Path, stride: int = 1, *, start: int = 1, bookmark: int | None = None, frame_rate: float | None = None
) -> Generator[Frame, None, None]:
    """Frames 1, 1 + stride, ... of a video or a folder of images, upright and all of one size.

    Args:
        start: leave out the frames before this one. The rest are exactly those of a read from the beginning.
        bookmark: that of frame `start` in an earlier read. It saves decoding the frames before.
        frame_rate: take the frames to be evenly spaced at this rate, whatever the file says.

    Raises:
        ValueError: the file is unreadable, truncated, damaged or too large. Damage is met when its frame is.
    """
    if stride < 1 or start < 1:
        raise ValueError(f"stride and start must be at least 1, not {stride} and {start}")
    if path.is_dir():
        yield from decode_pictures(path, stride, start, frame_rate or DEFAULT_FRAME_RATE)
        return
    for frame in decode_video(path, stride, start, bookmark):
        yield frame._replace(time=(frame.number - 1) / frame_rate) if frame_rate else frame


def read_frames(path: Path, stride: int = 1) -> Iterator[tuple[int, np.ndarray]]:
    """Only the number and the image of each of `decode_frames`."""
    return ((frame.number, frame.image) for frame in decode_frames(path, stride))

"""Decoding videos and folders of images, a frame at a time."""

from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np

from mpt_torch.io.video.damage import ReadLog
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, WHOLE, Footage, Frame, Span
from mpt_torch.io.video.image_folders import decode_pictures, probe_pictures
from mpt_torch.io.video.video_files import decode_video, probe_video

__all__ = ["WHOLE", "Footage", "Frame", "ReadLog", "Span", "decode_frames", "probe", "read_frames"]


def probe(path: Path, skip_damaged: bool = False) -> Footage:
    """The rate, length and size of a video or a folder of images, for the cost of one frame."""
    return probe_pictures(path, skip_damaged) if path.is_dir() else probe_video(path, skip_damaged)


def decode_frames(
    path: Path,
    stride: int = 1,
    *,
    start: int = 1,
    bookmark: int | None = None,
    frame_rate: float | None = None,
    span: Span = WHOLE,
    skip_damaged: bool = False,
    threads: int = 1,
    log: ReadLog | None = None,
) -> Generator[Frame, None, None]:
    """Frames 1, 1 + stride, ... of a video or a folder of images, upright and all of one size.

    Whatever is left out, each frame has the number and the time that it has in a read of the whole video.

    Args:
        start: leave out the frames before this one. The rest are exactly those of a read from the beginning.
        bookmark: that of frame `start` in an earlier read. It saves decoding the frames before.
        frame_rate: take the frames to be evenly spaced at this rate, whatever the file says.
        span: leave out the frames outside this piece.
        skip_damaged: leave out the frames that are damaged, and go on.
        threads: that may decode a video. They change no pixel.
        log: is told of the gaps that damage leaves, and of the last frame.

    Raises:
        ValueError: the file is unreadable, truncated, damaged or too large. Damage is met when its frame is.
    """
    if stride < 1 or start < 1:
        raise ValueError(f"stride and start must be at least 1, not {stride} and {start}")
    log = log or ReadLog()
    if path.is_dir():
        yield from decode_pictures(path, stride, start, frame_rate or DEFAULT_FRAME_RATE, span, skip_damaged, log)
    else:
        yield from decode_video(path, stride, start, bookmark, span, skip_damaged, threads, log, frame_rate)


def read_frames(path: Path, stride: int = 1) -> Iterator[tuple[int, np.ndarray]]:
    """Only the number and the image of each of `decode_frames`."""
    return ((frame.number, frame.image) for frame in decode_frames(path, stride))

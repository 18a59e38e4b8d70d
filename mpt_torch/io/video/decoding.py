"""Decoding videos, recordings in pieces and folders of images, a frame at a time."""

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.io.video.damage import ReadLog
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, WHOLE, Footage, Frame, Span, fit_into, size_of
from mpt_torch.io.video.image_folders import decode_pictures, probe_pictures
from mpt_torch.io.video.pieces import Piece, Recording
from mpt_torch.io.video.video_files import decode_video, probe_video

__all__ = ["WHOLE", "Footage", "Frame", "ReadLog", "Span", "decode_frames", "probe", "read_frames"]
_SOONEST = 1e-4  # seconds from one frame to the next


def probe(path: Path | Recording, skip_damaged: bool = False) -> Footage:
    """The rate, length and size of a video or a folder of images, for the cost of one frame."""
    if isinstance(path, Recording):
        assert path.size is not None
        return Footage(path.frame_rate, path.length, path.size)
    return probe_pictures(path, skip_damaged) if path.is_dir() else probe_video(path, skip_damaged)


def decode_frames(
    path: Path | Recording,
    stride: int = 1,
    *,
    start: int = 1,
    bookmark: int | None = None,
    frame_rate: float | None = None,
    span: Span = WHOLE,
    skip_damaged: bool = False,
    threads: int = 1,
    log: ReadLog | None = None,
    device: str = "cpu",
) -> Generator[Frame, None, None]:
    """Frames 1, 1 + stride, ... of a video, a recording or a folder of images, upright and all of one size.

    Whatever is left out, each frame has the number and the time that it has in a read of the whole video.

    Args:
        start: leave out the frames before this one. The rest are exactly those of a read from the beginning.
        bookmark: that of frame `start` in an earlier read. It saves decoding the frames before.
        frame_rate: take the frames to be evenly spaced at this rate, whatever the file says.
        span: leave out the frames outside this piece.
        skip_damaged: leave out the frames that are damaged, and go on.
        threads: that may decode a video. They change no pixel.
        log: is told of the gaps that damage leaves, and of the last frame.
        device: a CUDA device decodes a video itself, as far as it can.

    Raises:
        ValueError: the file is unreadable, truncated, damaged or too large. Damage is met when its frame is.
    """
    if stride < 1 or start < 1:
        raise ValueError(f"stride and start must be at least 1, not {stride} and {start}")
    log = log or ReadLog()
    if isinstance(path, Recording):
        for piece in path.pieces:
            if span.is_over(piece.offset):
                break
            is_wanted = piece.last_frame >= start and not span.is_ahead(piece.end)
            if not is_wanted or not Path(piece.path).exists():
                if is_wanted:  # its recorder has deleted it
                    log.lose(piece.first_frame, piece.last_frame, piece.offset, piece.end)
                log.last_number, log.last_time = piece.last_frame, piece.end - piece.seconds / piece.length
                continue
            place = (start, bookmark) if start >= piece.first_frame else (piece.first_frame, None)
            reading: dict[str, Any] = {"skip_damaged": skip_damaged, "threads": threads, "device": device}
            for frame in _decode_piece(piece, *place, span, log, **reading):
                if (frame.number - 1) % stride == 0:
                    yield frame if path.size is None else _at_size(frame, path.size)
    elif path.is_dir():
        yield from decode_pictures(path, stride, start, frame_rate or DEFAULT_FRAME_RATE, span, skip_damaged, log)
    else:
        yield from decode_video(path, stride, start, bookmark, span, skip_damaged, threads, log, frame_rate, device)


def _decode_piece(
    piece: Piece, start: int, bookmark: int | None, span: Span, log: ReadLog, **reading: Any
) -> Iterator[Frame]:
    """Yield a piece's frames from `start`, and tell `log` of them, all in the recording's numbers and times."""
    shift, period, own = piece.first_frame - 1 - piece.skipped, piece.seconds / piece.length, ReadLog()
    origin = piece.offset - piece.skipped * period  # the time of the file's first frame

    def time_of(seconds: float, number: int) -> float:
        # Where the rate varies, a frame could else fall among those of a neighbour.
        earliest, latest = (number - piece.first_frame) * _SOONEST, (piece.last_frame + 1 - number) * _SOONEST
        return min(max(origin + seconds * piece.pace, piece.offset + earliest), piece.end - latest)

    ahead = Span(max((span.start - origin) / piece.pace - 1, 0))
    frames = decode_frames(Path(piece.path), start=start - shift, bookmark=bookmark, span=ahead, log=own, **reading)
    with closing(frames):
        for frame in frames:
            number = frame.number + shift
            if number > piece.last_frame:  # it holds more frames than packets
                own.lose(frame.number, frame.number - 1, frame.time, frame.time)
                break
            if span.is_over(time := time_of(frame.time, number)):
                break
            log.last_number, log.last_time = number, time
            if not span.is_ahead(time):
                yield frame._replace(number=number, time=time)
    log.on_gpu, log.gpu_failure = log.on_gpu or own.on_gpu, log.gpu_failure or own.gpu_failure
    for first, last, begins, ends in own.gaps:
        if last is None and first + shift > piece.last_frame:  # the file's lost end is a hole like any other
            continue
        until = piece.end if last is None else origin + ends * piece.pace
        log.lose(first + shift, piece.last_frame if last is None else last + shift, origin + begins * piece.pace, until)


def _at_size(frame: Frame, size: tuple[int, int]) -> Frame:
    return frame if size_of(frame.pixels) == size else frame._replace(pixels=fit_into(frame.image, size))


def read_frames(path: Path, stride: int = 1) -> Iterator[tuple[int, np.ndarray]]:
    """Only the number and the image of each of `decode_frames`."""
    return ((frame.number, frame.image) for frame in decode_frames(path, stride))

"""Writing videos."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import Colorspace, VideoReformatter

from mpt_torch.system.atomic import atomic_path

COMMENT = "rendered by mpt"  # tells our videos from footage
_TICK = Fraction(1, 90_000)
_BT709 = 1  # FFmpeg's number for its matrix, primaries and transfer curve alike
_SMALL = {"preset": "veryfast", "crf": "22"}
# Half the work for a fifth more bytes. Frame threads encode while the next frame is drawn.
_QUICK = {"preset": "superfast", "crf": "23", "thread_type": "frame"}
_Timed = Iterable[tuple[float, np.ndarray]]


def write_video(path: Path, frames: Iterable[np.ndarray], frame_rate: float, comment: str = COMMENT) -> None:
    """Encode evenly spaced `[H, W, 3]` uint8 RGB frames as H.264 in the form that browsers play."""
    _write(path, ((index / frame_rate, frame) for index, frame in enumerate(frames)), frame_rate, comment, _SMALL)


def write_timed_video(path: Path, frames: Iterable[tuple[float, np.ndarray]], frame_rate: float) -> None:
    """As `write_video`, for footage: from pairs of seconds and frame, and quicker. `frame_rate` is the nominal one."""
    _write(path, frames, frame_rate, COMMENT, _QUICK)


def _write(path: Path, frames: _Timed, frame_rate: float, comment: str, options: dict[str, str]) -> None:
    with atomic_path(path) as partial:
        try:
            count = _encode(partial, frames, frame_rate, comment, options)
        except av.FFmpegError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        if not count:
            raise ValueError(f"there is no frame to write to {path}")


def _encode(path: Path, frames: _Timed, frame_rate: float, comment: str, options: dict[str, str]) -> int:
    count, stamp, reformatter = 0, -1, VideoReformatter()
    with av.open(str(path.absolute()), "w", "mp4", options={"movflags": "+faststart"}) as container:
        container.metadata["comment"] = comment
        # With B-frames, uneven time stamps would give the file a wrong duration.
        stream = container.add_stream("libx264", Fraction(frame_rate).limit_denominator(100_000), options | {"bf": "0"})
        codec = stream.codec_context
        codec.pix_fmt, codec.time_base = "yuv420p", _TICK
        codec.colorspace = codec.color_primaries = codec.color_trc = _BT709  # untagged, players guess by the size
        for time, image in frames:
            height, width, _ = image.shape
            if height % 2 or width % 2:  # 4:2:0 needs even sizes
                image = np.pad(image, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            if not count:
                codec.height, codec.width, _ = image.shape
            frame = av.VideoFrame.from_ndarray(image, format="rgb24")
            frame = reformatter.reformat(frame, codec.width, codec.height, "yuv420p", dst_colorspace=Colorspace.ITU709)
            stamp = max(round(time / _TICK), stamp + 1)
            frame.pts, frame.time_base = stamp, _TICK
            container.mux(stream.encode(frame))
            count += 1
        if count:
            container.mux(stream.encode())
    return count

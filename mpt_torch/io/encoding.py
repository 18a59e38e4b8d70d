"""Writing videos."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from mpt_torch.io.atomic import atomic_path


def write_video(path: Path, frames: Iterable[np.ndarray], frame_rate: float) -> None:
    """Encode `[H, W, 3]` uint8 RGB frames as H.264 in the form that browsers play."""
    with atomic_path(path) as partial, av.open(str(partial), "w", options={"movflags": "+faststart"}) as container:
        rate = Fraction(frame_rate).limit_denominator(1001)
        stream = container.add_stream("libx264", rate=rate, options={"preset": "veryfast", "crf": "22"})
        stream.pix_fmt = "yuv420p"
        for index, frame in enumerate(frames):
            if index == 0:  # 4:2:0 needs even sizes
                stream.height, stream.width = (size + size % 2 for size in frame.shape[:2])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())

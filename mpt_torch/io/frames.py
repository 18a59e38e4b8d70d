"""Decoding videos and folders of images, a frame at a time."""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from PIL import Image

from mpt_torch.io.sources import IMAGE_SUFFIXES, children


def read_frames(path: Path, stride: int = 1) -> Iterator[tuple[int, np.ndarray]]:
    """Frames 1, 1 + stride, ...: the number, and `[H, W, 3]` uint8 RGB."""
    if path.is_dir():
        for index, file in enumerate(children(path, IMAGE_SUFFIXES)[::stride]):
            with Image.open(file) as image:
                yield index * stride + 1, np.array(image.convert("RGB"))
        return
    try:
        with av.open(str(path)) as container:
            if not container.streams.video:
                raise ValueError(f"{path} has no video stream")
            for index, frame in enumerate(container.decode(video=0)):
                if index % stride == 0:
                    yield index + 1, frame.to_ndarray(format="rgb24")
    except av.FFmpegError as error:
        raise ValueError(f"{path} cannot be decoded: {error.strerror}") from None

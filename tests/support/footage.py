"""Small videos in the forms that cameras write."""

from fractions import Fraction

import av
import numpy as np
from PIL import Image


def texture(height, width, seed=0):
    """`[height, width, 3]` uint8: smooth random colours."""
    coarse = np.random.default_rng(seed).integers(0, 256, (height // 8 + 1, width // 8 + 1, 3), np.uint8)
    return np.array(Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC))


def panning(count, height=48, width=64):
    """Frames that all differ."""
    wide = texture(height, width + 2 * count)
    return [np.ascontiguousarray(wide[:, 2 * index : 2 * index + width]) for index in range(count)]


def hiss(stream, seconds):
    """The packets of a sound track."""
    samples = np.random.default_rng(0).uniform(-1, 1, (2, 8000 * seconds)).astype(np.float32)
    frame = av.AudioFrame.from_ndarray(samples, "fltp", "stereo")
    frame.sample_rate, frame.pts = 8000, 0
    return [*stream.encode(frame), *stream.encode()]


def encode(
    path,
    images,
    codec="libx264",
    *,
    rate=25,
    pixels="yuv420p",
    times=None,
    prepare=None,
    muxer=None,
    sound=0,
    **options,
):
    """Write a video. `times` are milliseconds, `sound` seconds; `prepare` changes the stream, `options` the codec."""
    with av.open(str(path), "w", options=muxer or {}) as container:
        stream = container.add_stream(codec, rate, {"threads": "1", "g": "12", **options})
        (stream.height, stream.width), stream.pix_fmt = images[0].shape[:2], pixels
        if times is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        if sound:
            container.mux(hiss(container.add_stream("aac", 8000), sound))
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(image, format="rgb24")
            if times is not None:
                frame.pts, frame.time_base = times[index], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def difference(one, other):
    """The mean, in grey levels."""
    assert one.shape == other.shape
    return np.abs(one.astype(int) - other).mean()

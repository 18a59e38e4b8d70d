"""From a decoded video frame to the picture that a player shows."""

import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from mpt_torch.io.video.frames import Pixels, check_size, fit_into, rgb_of

# The colour matrices that FFmpeg's scaler converts: RGB, BT.709, unspecified, FCC, BT.601 twice, SMPTE 240M, BT.2020.
_CONVERTIBLE = {0, 1, 2, 4, 5, 6, 7, 9}
_UNSPECIFIED = 2


class DecodedPicture:
    """A `Picture` in the decoder's own planes, for one thread at a time. A video's pictures share their `scalers`."""

    def __init__(self, frame: av.VideoFrame, size: tuple[int, int], scalers: threading.local) -> None:
        self.size, self._frame, self._scalers = size, frame, scalers
        self._rgb: np.ndarray | None = None

    def rgb(self) -> np.ndarray:
        if self._rgb is None:
            self._rgb = _array(self._convert(self._frame, self.size, "rgb24", "BILINEAR"))
        return self._rgb

    def scaled(self, height: int, width: int) -> np.ndarray:
        frame, size = self._frame, (height, width)
        if frame.format.name in ("yuv420p", "yuvj420p") and height * width < frame.height * frame.width:
            frame = self._convert(frame, size, frame.format.name, "AREA")  # in two steps it takes half the time
        return _array(self._convert(frame, size, "rgb24", "AREA"))

    def grey(self, height: int, width: int) -> np.ndarray:
        return _array(self._convert(self._frame, (height, width), "gray", "AREA"))

    def _convert(self, frame: av.VideoFrame, size: tuple[int, int], layout: str, method: str) -> av.VideoFrame:
        # Setting a scaler up takes longer than using it, so each thread keeps one for each kind of result.
        scaler = vars(self._scalers).setdefault(f"{frame.width} {size} {layout}", VideoReformatter())
        return scaler.reformat(frame, size[1], size[0], layout, interpolation=method, threads=1)


def _array(frame: av.VideoFrame) -> np.ndarray:
    return np.require(frame.to_ndarray(), requirements=["C", "W"])


class Upright:
    """Turns and stretches the frames of one video, all to the size of its first."""

    def __init__(self, path: Path, first: av.VideoFrame, pixel_aspect: Fraction | None) -> None:
        self.path, self.pixel_aspect, self.filters = path, pixel_aspect or Fraction(1), _turning_filters(first)
        self.size = self._shown_size(first)
        self._scalers = threading.local()
        self._graph: tuple[object, av.filter.Graph] | None = None

    def __call__(self, frame: av.VideoFrame) -> np.ndarray:
        """`[*size, 3]` uint8 RGB."""
        return rgb_of(self.pixels(frame))

    def pixels(self, frame: av.VideoFrame) -> Pixels:
        """The same, left unconverted unless it has to be fitted into another shape."""
        height, width = self._shown_size(frame)
        if frame.colorspace not in _CONVERTIBLE:  # brightness is the same in all, and such tags are mostly mistakes
            frame.colorspace = _UNSPECIFIED
        if abs(width / height * self.size[0] / self.size[1] - 1) < 0.02:  # the same picture at another resolution
            return DecodedPicture(self._turned(frame), self.size, self._scalers)
        return fit_into(DecodedPicture(self._turned(frame), (height, width), self._scalers).rgb(), self.size)

    def _shown_size(self, frame: av.VideoFrame) -> tuple[int, int]:
        height, width = frame.height, max(round(frame.width * self.pixel_aspect), 1)
        check_size(self.path, height, width)
        return (width, height) if "transpose" in self.filters else (height, width)

    def _turned(self, frame: av.VideoFrame) -> av.VideoFrame:
        """FFmpeg turns the planes several times as fast as NumPy turns RGB."""
        if not self.filters:
            return frame
        layout = (frame.width, frame.height, frame.format.name)
        if self._graph is None or self._graph[0] != layout:
            graph = av.filter.Graph()
            source = graph.add(
                "buffer",
                f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1"
                f":colorspace={int(frame.colorspace)}:range={int(frame.color_range)}",
            )
            graph.link_nodes(source, *(graph.add(name) for name in self.filters), graph.add("buffersink")).configure()
            self._graph = layout, graph
        self._graph[1].vpush(frame)
        return self._graph[1].vpull()


def _turning_filters(frame: av.VideoFrame) -> list[str]:
    """The display matrix sends x, y to a x + c y, b x + d y. It can mirror as well as turn."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return []
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    swapped = abs(b) > abs(a)
    wanted = {"transpose": swapped, "hflip": (c if swapped else a) < 0, "vflip": (b if swapped else d) < 0}
    return [name for name, needed in wanted.items() if needed]

"""From a decoded video frame to the picture that a player shows."""

import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from mpt_torch.io.video.frames import Pixels, check_size, fit_into

# The colour matrices that FFmpeg's scaler converts: RGB, BT.709, unspecified, FCC, BT.601 twice, SMPTE 240M, BT.2020.
_CONVERTIBLE = {0, 1, 2, 4, 5, 6, 7, 9}
_UNSPECIFIED = 2
_PLANAR = {"yuv420p": "yuv420p", "yuvj420p": "yuvj420p", "nv12": "yuv420p"}  # a GPU's decoder gives the last


class DecodedPicture:
    """A `Picture` in the decoder's own planes, for one thread at a time. A video's pictures share their `scalers`."""

    def __init__(self, frame: av.VideoFrame, size: tuple[int, int], scalers: threading.local) -> None:
        self.size, self._frame, self._scalers = size, frame, scalers
        self._made: dict[tuple[tuple[int, int], str], np.ndarray] = {}

    def rgb(self) -> np.ndarray:
        return self._array(self.size, "rgb24", "BILINEAR")

    def scaled(self, height: int, width: int) -> np.ndarray:
        return self.rgb() if (height, width) == self.size else self._array((height, width), "rgb24", "AREA")

    def grey(self, height: int, width: int) -> np.ndarray:
        return self._array((height, width), "gray", "AREA")

    def _array(self, size: tuple[int, int], layout: str, method: str) -> np.ndarray:
        if (size, layout) not in self._made:
            frame = self._frame
            reduces = layout == "rgb24" and method == "AREA" and size[0] * size[1] < frame.height * frame.width
            if reduces and (planar := _PLANAR.get(frame.format.name)):
                frame = self._convert(frame, size, planar, method)  # in two steps it takes half the time
            planes = self._convert(frame, size, layout, method).to_ndarray()
            self._made[size, layout] = np.require(planes, requirements=["C", "W"])
        return self._made[size, layout]

    def _convert(self, frame: av.VideoFrame, size: tuple[int, int], layout: str, method: str) -> av.VideoFrame:
        # Setting a scaler up takes longer than using it, so each thread keeps one for each kind of result.
        scaler = vars(self._scalers).setdefault(f"{frame.width} {size} {layout}", VideoReformatter())
        return scaler.reformat(frame, size[1], size[0], layout, interpolation=method, threads=1)


class Upright:
    """Turns and stretches the frames of one video, all to the size of its first."""

    def __init__(self, path: Path, first: av.VideoFrame, pixel_aspect: Fraction | None) -> None:
        self.path, self.pixel_aspect, self.filters = path, pixel_aspect or Fraction(1), _turning_filters(first)
        self.size = self._shown_size(first)
        self._scalers = threading.local()
        self._graph: tuple[object, av.filter.Graph] | None = None

    def pixels(self, frame: av.VideoFrame) -> Pixels:
        """The frame at `size`, left unconverted unless it has to be fitted into another shape."""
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

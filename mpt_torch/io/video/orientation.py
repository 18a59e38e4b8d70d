"""From a decoded video frame to the picture that a player shows."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from mpt_torch.io.video.frames import check_size, fit_into


class Upright:
    """Turns and stretches the frames of one video, all to the size of its first."""

    def __init__(self, path: Path, first: av.VideoFrame, pixel_aspect: Fraction | None) -> None:
        self.path, self.pixel_aspect, self.filters = path, pixel_aspect or Fraction(1), _turning_filters(first)
        self.size = self._shown_size(first)
        self._reformatter = VideoReformatter()
        self._graph: tuple[object, av.filter.Graph] | None = None

    def __call__(self, frame: av.VideoFrame) -> np.ndarray:
        """`[*size, 3]` uint8 RGB."""
        height, width = self._shown_size(frame)
        if abs(width / height * self.size[0] / self.size[1] - 1) < 0.02:  # the same picture at another resolution
            height, width = self.size
        converted = self._reformatter.reformat(self._turned(frame), width, height, "rgb24")
        return fit_into(np.require(converted.to_ndarray(), requirements=["C", "W"]), self.size)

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

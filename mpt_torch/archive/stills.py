"""A few pictures of a video, kept while it is decoded, since seeking them again can take as long as decoding it all."""

import numpy as np
from PIL import Image

from mpt_torch.archive.workspace import Spools
from mpt_torch.io.video.frames import Pixels

_LONGER_SIDE = 960
_SPACING, _GROWTH = 0.5, 0.12  # seconds, and the share of the time so far; a day's video keeps under a hundred


class Stills:
    """Keeps grey pictures of frames of one `size`, ever further apart, in the spools `stills` and `still_frames`."""

    def __init__(self, spools: Spools, size: tuple[int, int], frame_rate: float) -> None:
        self.size, self.frame_rate, scale = size, frame_rate, min(_LONGER_SIDE / max(size), 1)
        self._pictures = spools.add(
            "stills", *(max(round(side * scale), 1) for side in size), dtype=np.uint8, made=True
        )
        self._frames = spools.add("still_frames", made=True)

    def offer(self, number: int, pixels: Pixels) -> None:
        """Keep this frame if it is time for another."""
        frames, (height, width) = self._frames.array(), self._pictures.shape
        if len(frames) and number - frames[-1] < max(_SPACING * self.frame_rate, _GROWTH * (frames[-1] - frames[0])):
            return
        if isinstance(pixels, np.ndarray):
            grey = np.asarray(Image.fromarray(pixels).convert("L").resize((width, height), Image.Resampling.BOX))
        else:
            grey = pixels.grey(height, width)
        self._pictures.append(grey[None])
        self._frames.append(np.array([number]))

    def nearest(self, number: int) -> np.ndarray:
        """Give `[H, W, 3]` the picture that was kept closest to this frame, at the video's size."""
        grey = self._pictures.array()[np.abs(self._frames.array() - number).argmin()]
        return np.asarray(Image.fromarray(grey).resize(self.size[::-1], Image.Resampling.BILINEAR).convert("RGB"))

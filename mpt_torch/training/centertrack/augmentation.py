"""Random views of a frame: flips, resized crops and colour jitter."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mpt_torch.vision.centertrack.detector import PADDING

_MAX_ZOOM = 1.4  # in or out
_ON_PERSON = 0.7  # the share of crops placed on somebody; a small one would seldom hold anyone by chance
_OVERHANG = 0.1  # how far a crop may reach beyond the frame, as a share of its size
_NUDGE = 0.05  # of the crop's size and of the zoom
_COLOUR = 0.4  # the most that brightness, contrast and saturation change
_LUMA = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class View:
    """A crop: the frame's point p lands at `(p - centre) * scale + size / 2`. Pairs are x, y."""

    centre: np.ndarray
    scale: np.ndarray  # x is negative for a mirrored view
    size: np.ndarray
    colour: np.ndarray  # [3, 4], affine

    def boxes(self, boxes: np.ndarray) -> Tensor:
        """`[K, 4]` xyxy in the frame -> in the crop."""
        corners = (boxes.reshape(-1, 2, 2) - self.centre) * self.scale + self.size / 2
        return torch.from_numpy(np.sort(corners, 1).reshape(-1, 4)).float()

    def window(self, image: Image.Image) -> Tensor:
        """`[4]` the part of the crop that the frame fills."""
        return self.boxes(np.array([0, 0, *image.size]))[0].clamp(min=0).minimum(torch.tensor(self.size).tile(2))

    def pixels(self, image: Image.Image) -> Tensor:
        """`[3, h, w]` uint8."""
        (x, y), (width, height) = self.centre - self.size / 2 / self.scale, self.size.tolist()
        back = (1 / self.scale[0], 0, x, 0, 1 / self.scale[1], y)
        crop = image.transform(
            (width, height), Image.Transform.AFFINE, back, Image.Resampling.BILINEAR, fillcolor=(PADDING,) * 3
        )
        return torch.from_numpy(np.array(crop.convert("RGB", tuple(self.colour.flat)))).permute(2, 0, 1)

    def nudged(self, random: np.random.Generator) -> "View":
        """A little shifted and zoomed, which makes motion out of a still frame."""
        x, y, zoom = random.normal(size=3).clip(-2, 2) * _NUDGE
        return replace(self, centre=self.centre + (x, y) * self.size / self.scale, scale=self.scale * (1 + zoom / 2))


def random_view(random: np.random.Generator, image: Image.Image, boxes: np.ndarray, crop: tuple[int, int]) -> View:
    """A view, `crop` high and wide, of a frame with people at `boxes` `[K, 4]`."""
    size, frame = np.array(crop[::-1]), np.array(image.size)
    zoom = _MAX_ZOOM ** random.uniform(-1, 1)
    reach = size / zoom / 2
    centre = random.uniform(0, frame)
    if len(boxes) and random.random() < _ON_PERSON:
        centre = random.choice(boxes).reshape(2, 2).mean(0) + random.uniform(-0.7, 0.7, 2) * reach
    slack = np.abs(frame / 2 - reach) + 2 * _OVERHANG * reach
    centre = centre.clip(frame / 2 - slack, frame / 2 + slack)
    return View(centre, zoom * np.array([random.choice([-1, 1]), 1]), size, _random_colour(random))


def _random_colour(random: np.random.Generator) -> np.ndarray:
    brightness, contrast, saturation = 1 + random.uniform(-_COLOUR, _COLOUR, 3)
    gains = brightness * (1 + random.uniform(-_COLOUR, _COLOUR, (3, 1)) / 4)  # with a slight tint
    mixing = saturation * np.eye(3) + (1 - saturation) * _LUMA
    return gains * np.column_stack([contrast * mixing, np.full(3, (1 - contrast) * PADDING)])

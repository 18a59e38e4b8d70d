"""Camera motion from frames."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torch.nn.utils.rnn import pad_sequence

from mpt_torch.io.video.frames import Picture
from mpt_torch.ops.warps import usable_or_identity
from mpt_torch.options import CameraMethod, CameraModel
from mpt_torch.system.devices import is_apple
from mpt_torch.tracking.names import hint, spelt_out
from mpt_torch.vision import flow, registration
from mpt_torch.vision.fitting import fit_warps
from mpt_torch.vision.stillness import stands_still

METHODS, MODELS = get_args(CameraMethod), get_args(CameraModel)


class View(NamedTuple):
    """All that is kept of a frame until the next one."""

    grey: Tensor  # [h, w] uint8
    size: tuple[int, int]  # the frame's height and width


class CameraMotion:
    """Finds the warp from each stream's last frame to its next. It keeps no state, so one serves all streams.

    Args:
        method: `flow`, which is batched on `device`, or `orb` or `ecc`, which run in OpenCV.
        model: `similarity` (shift, roll and zoom) or `homography`.
    """

    def __init__(self, method: str = "flow", device: torch.device | str = "cpu", model: str = "similarity") -> None:
        method, model = spelt_out(method, METHODS), spelt_out(model, MODELS)
        for kind, name, choices in (("method", method, METHODS), ("model", model, MODELS)):
            if name not in choices:
                listed = ", ".join(choices)
                raise ValueError(f"unknown camera motion {kind} {name!r}{hint(name, choices)} The choices are {listed}")
        if method != "flow":
            registration.import_opencv(method)
        self.method, self.model = method, model
        self.device = torch.device(device if method == "flow" and not is_apple(device) else "cpu")

    def reduce(self, frame: Tensor | Picture) -> View:
        """`[H, W, 3]` uint8 RGB -> its view."""
        if not isinstance(frame, Tensor):
            return View(torch.from_numpy(frame.grey(*self.view_size(*frame.size))).to(self.device), frame.size)
        if frame.ndim != 3 or frame.shape[2] != 3 or frame.dtype != torch.uint8 or not frame.numel():
            raise ValueError(f"frame must be [H, W, 3] uint8, not {list(frame.shape)} {frame.dtype}")
        height, width = frame.shape[:2]
        rows, columns = self.view_size(height, width)
        planes = frame.to(self.device).permute(2, 0, 1)[None]
        if self.device.type != "cpu":  # only the CPU has the quicker kernel for bytes
            planes = planes.float()
        red, green, blue = interpolate(planes, (rows, columns), mode="bilinear", antialias=True)[0].short()
        return View(((red * 38 + green * 75 + blue * 15 + 64) >> 7).byte(), (height, width))

    def view_size(self, height: int, width: int) -> tuple[int, int]:
        """The height and width of the view of a frame of this size."""
        if self.method == "flow":
            shorter, longer = flow.VIEW_SIZE
            return (longer, shorter) if height > width else (shorter, longer)
        scale = min(registration.LONGER_SIDE[self.method] / max(height, width), 1)
        return max(round(height * scale), 1), max(round(width * scale), 1)

    def __call__(self, previous: Sequence[View], current: Sequence[View], boxes: Sequence[Tensor]) -> Tensor:
        """Warps `[B, 3, 3]`, float64 on the CPU, from pixels of `previous` to pixels of `current`.

        `boxes` holds `[M, 4 or more]` x1, y1, x2, y2 of what moves by itself in each current frame. A warp is the
        identity where the frames do not show one scene.
        """
        if not len(previous) == len(current) == len(boxes):
            raise ValueError(
                f"previous, current and boxes must be of one length, not {len(previous)}, {len(current)}, {len(boxes)}"
            )
        warps = torch.eye(3, dtype=torch.float64).repeat(len(current), 1, 1)
        if chosen := [index for index, view in enumerate(current) if view.size == previous[index].size]:
            sizes = torch.tensor([current[index].size[::-1] for index in chosen], dtype=torch.float64)
            relative = [_relative(boxes[index], current[index].size) for index in chosen]
            before, after = ([views[index].grey for index in chosen] for views in (previous, current))
            estimate = self._by_flow if self.method == "flow" else self._by_opencv
            warps[chosen] = usable_or_identity(estimate(before, after, relative, sizes))
        return warps

    @torch.inference_mode()
    def _by_flow(self, before: list[Tensor], after: list[Tensor], boxes: list[Tensor], sizes: Tensor) -> Tensor:
        # Tall frames lie on their side, so that one batch holds all.
        tall = [len(grey) != flow.VIEW_SIZE[0] for grey in after]
        greys = [
            torch.stack([grey.T if turn else grey for grey, turn in zip(side, tall, strict=True)])
            for side in (before, after)
        ]
        boxes = [own[:, [1, 0, 3, 2]] if turn else own for own, turn in zip(boxes, tall, strict=True)]
        padded = pad_sequence(boxes, True, -1.0).to(self.device)
        warps = torch.eye(3, dtype=torch.float64).repeat(len(after), 1, 1)
        if moving := (~stands_still(greys[0], greys[1], padded)).cpu().nonzero()[:, 0].tolist():
            chosen = torch.tensor(moving).to(self.device)
            parts = (part[chosen] for part in (*greys, padded))
            warps[moving] = self._fit_flow(*parts, tall=[tall[index] for index in moving], sizes=sizes[moving])
        return warps

    def _fit_flow(self, before: Tensor, after: Tensor, boxes: Tensor, *, tall: list[bool], sizes: Tensor) -> Tensor:
        old, new = flow.build_pyramid(before), flow.build_pyramid(after)
        corners, usable = flow.find_corners(new, boxes)
        origins, found = flow.follow_points(new, old, corners)
        points = torch.stack([origins, corners]).double()
        points = torch.where(torch.tensor(tall, device=self.device)[:, None, None], points.flip(3), points)
        longer = sizes.amax(1, keepdim=True)
        points = (points - 0.5) * (sizes / longer).to(self.device)[:, None]
        warps, good = fit_warps(points[0], points[1], usable & found, self.model)
        return _in_pixels(warps.cpu(), good.cpu(), longer.expand(-1, 2), sizes / 2)

    def _by_opencv(self, before: list[Tensor], after: list[Tensor], boxes: list[Tensor], sizes: Tensor) -> Tensor:
        register = registration.register_orb if self.method == "orb" else registration.register_ecc
        found = [
            register(old.numpy(), new.numpy(), registration.background_mask(new.shape, own.numpy()), self.model)
            for old, new, own in zip(before, after, boxes, strict=True)
        ]
        warps = torch.stack([torch.eye(3).double() if warp is None else torch.from_numpy(warp) for warp in found])
        scale = sizes / torch.tensor([grey.shape[::-1] for grey in after])
        return _in_pixels(warps, torch.tensor([warp is not None for warp in found]), scale, scale / 2)


def _relative(boxes: Tensor, size: tuple[int, int]) -> Tensor:
    """The finite boxes, `[M, 4]` in 0..1 of the frame."""
    if boxes.ndim != 2 or boxes.shape[1] < 4:
        raise ValueError(f"boxes must be [M, 4 or more] for each frame, not {list(boxes.shape)}")
    corners = boxes[:, :4].cpu().float() / torch.tensor(size[::-1] * 2)
    return corners[corners.isfinite().all(1)]


def _in_pixels(warps: Tensor, good: Tensor, scale: Tensor, origin: Tensor) -> Tensor:
    """`[B, 3, 3]` for the coordinates `point * scale + origin`, each `[B, 2]`; the identity where not `good`."""
    linear = warps[:, :, :2] / scale[:, None]
    warps = torch.cat([linear, warps[:, :, 2:] - (linear * origin[:, None]).sum(2, keepdim=True)], 2)
    warps = torch.cat([warps[:, :2] * scale[..., None] + warps[:, 2:] * origin[..., None], warps[:, 2:]], 1)
    return torch.where(good[:, None, None], warps, torch.eye(3, dtype=warps.dtype))

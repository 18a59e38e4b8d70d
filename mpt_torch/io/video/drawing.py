"""Tracks, lines and zones drawn on frames."""

import colorsys
from bisect import bisect_left
from collections.abc import Mapping
from itertools import cycle, pairwise

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from mpt_torch.io.video.blurring import blur_boxes as blur_boxes
from mpt_torch.io.video.labels import Colour, Layout, label_image
from mpt_torch.io.video.labels import font as font
from mpt_torch.tracking.columns import Track

ZONE_COLOURS = ("#0072b2", "#009e73", "#8e44ad", "#007f8c", "#6b7a00")
LINE_COLOURS = ("#d81b1b", "#c75b00", "#c2187a", "#8c564b")
_SHADOW = (16, 16, 16)  # beside every line, so that it shows on a background of its own colour
_WHITE = (255, 255, 255)
_LONGEST_NAME, _LONGEST_CAPTION = 24, 64  # letters
_SURE = 0.5  # a keypoint's confidence
_COCO_KEYPOINTS = 17
# Face, arms, trunk and legs, by COCO's order of keypoints.
_LIMBS = ((3, 1, 0, 2, 4), (9, 7, 5, 6, 8, 10), (5, 11, 12, 6), (11, 13, 15), (12, 14, 16))


def colour_of(track_id: int) -> Colour:
    """A steady colour; golden-ratio steps keep neighbouring ids apart."""
    red, green, blue = colorsys.hsv_to_rgb(track_id * 0.61803398875 % 1, 0.65, 1)
    return int(red * 255), int(green * 255), int(blue * 255)


class _Pen:
    """Draws on a copy of an image. A player fits the picture to a screen, so sizes follow it and not its pixels."""

    def __init__(self, image: np.ndarray) -> None:
        height, width = image.shape[:2]
        self.canvas = Image.fromarray(image)
        self.draw = ImageDraw.Draw(self.canvas)
        self.unit = (height * width) ** 0.5 / 1440  # 1 at 1080p
        self.width = max(round(5 * self.unit), 2)
        self.reach = max(height, width)  # Pillow's time grows with a line's length, also outside the image

    def line(self, points: np.ndarray, colour: Colour, share: float = 1.0, beside: Colour = _SHADOW) -> None:
        width, path = max(round(self.width * share), 1), points.round().ravel().tolist()
        if edge := width // 3:
            self.draw.line(path, beside, width + 2 * edge)
        self.draw.line(path, colour, width)

    def box(self, x1: float, y1: float, x2: float, y2: float, colour: Colour) -> None:
        x2, y2 = max(x1, x2), max(y1, y2)
        if edge := self.width // 3:
            outer = (x1 - edge, y1 - edge, x2 + edge, y2 + edge)
            self.draw.rectangle(outer, outline=_SHADOW, width=self.width + 2 * edge)
        self.draw.rectangle((x1, y1, x2, y2), outline=colour, width=self.width)

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return points.clip(-self.reach, 2 * self.reach)


def draw_tracks(
    image: np.ndarray,
    tracks: np.ndarray,
    frame: int,
    trail: int = 30,
    *,
    class_names: Mapping[int, str] | None = None,
    warps: np.ndarray | None = None,
    extras: Mapping[str, np.ndarray] | None = None,
    layout: Layout | None = None,
) -> np.ndarray:
    """A copy of `image` `[H, W, 3]` with the boxes, labels and trails at `frame`.

    Args:
        tracks: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class, sorted by frame.
        trail: its length in frames.
        class_names: shown before the ids, unless there is only one.
        warps: `[T, 3, 3]` the camera's latest motions, of which the last leads into `frame`. With them a trail stays
            on the ground that was walked.
        extras: for the rows of `tracks`: `keypoints` `[rows, K, 3]`, and `corners` `[rows, 4, 2]` of rotated boxes.
        layout: the labels that the frame has already, which these keep clear of.
    """
    height, width = image.shape[:2]
    first, current, stop = (bisect_left(tracks[:, Track.FRAME], number) for number in (frame - trail, frame, frame + 1))
    shown = [row for row in range(current, stop) if _in_view(tracks[row, Track.BOX].tolist(), height, width)]
    if not shown:
        return image.copy()
    recent, pen, extras = tracks[first:stop].astype(np.float64), _Pen(image), extras or {}
    feet = np.column_stack([(recent[:, 2] + recent[:, 4]) / 2, recent[:, 5]])
    if warps is not None:
        feet = _carried(feet, (frame - recent[:, Track.FRAME]).astype(np.int64), warps)
    feet, recent[:, Track.BOX] = pen.clipped(feet), pen.clipped(recent[:, Track.BOX])

    for row in sorted(shown, key=lambda row: tracks[row, 5]):  # what is nearer is drawn on top
        _, track_id, x1, y1, x2, y2, *_ = recent[row - first].tolist()
        pen.line(feet[recent[:, Track.ID] == track_id], colour := colour_of(int(track_id)))
        if "corners" in extras and np.isfinite(corners := extras["corners"][row]).all():
            pen.line(pen.clipped(corners[[0, 1, 2, 3, 0]]), colour)
        else:
            pen.box(x1, y1, x2, y2, colour)
        if "keypoints" in extras:
            _draw_pose(pen, extras["keypoints"][row], colour)
    layout, names = layout or Layout(height, width), class_names if class_names and len(class_names) > 1 else {}
    for row in sorted(shown, key=lambda row: tracks[row, Track.ID]):  # older tracks keep their labels' places
        _label_track(pen, layout, recent[row - first].tolist(), names)
    layout.paste(pen.canvas)
    return np.asarray(pen.canvas)


def _label_track(pen: _Pen, layout: Layout, row: list[float], class_names: Mapping[int, str]) -> None:
    _, track_id, x1, y1, x2, y2, *more = row
    name = class_names.get(int(more[1]), "") if len(more) > 1 and np.isfinite(more[1]) else ""
    # Small objects get smaller labels, or a crowd would be hidden behind them.
    size = max(round((32 if max(x2 - x1, y2 - y1) > 160 * pen.unit else 25) * pen.unit), 12)
    text, colour = f"{' '.join(name.split())[:_LONGEST_NAME]} {int(track_id)}".strip(), colour_of(int(track_id))
    label = label_image(text, size, colour)
    lefts, tops = (x1, x2 - label.width), (y1 - label.height, y1, y2)
    if (place := layout.place(label, [(left, top) for top in tops for left in lefts])) and not place[2]:
        middle = place[0] + label.width / 2, place[1] + label.height / 2
        pen.line(np.array([middle, (min(max(middle[0], x1), x2), min(max(middle[1], y1), y2))]), colour, 0.4)


def _draw_pose(pen: _Pen, keypoints: np.ndarray, colour: Colour) -> None:
    points = pen.clipped(keypoints[:, :2])
    sure = np.isfinite(points).all(1) & ~(keypoints[:, 2:] < _SURE).any(1)
    for limb in _LIMBS if len(points) == _COCO_KEYPOINTS else ():
        for ends in map(list, pairwise(limb)):
            if sure[ends].all():
                pen.line(points[ends], colour, 0.6)
    radius = max(pen.width * 0.8, 2)
    for x, y in points[sure].tolist():
        pen.draw.ellipse((x - radius, y - radius, x + radius, y + radius), _WHITE, colour)


def draw_regions(
    image: np.ndarray,
    lines: Mapping[str, np.ndarray],
    zones: Mapping[str, np.ndarray],
    captions: Mapping[tuple[str, str], str] | None = None,
    layout: Layout | None = None,
) -> np.ndarray:
    """A copy of `image` `[H, W, 3]` with `lines` `[2, 2]` and `zones` `[corners, 2]`. A line's arrow points right.

    Args:
        captions: by `("line", name)` or `("zone", name)`, what is written in place of the name.
        layout: takes the captions' places, so that `draw_tracks` can keep clear of them.
    """
    pen, layout = _Pen(image), layout or Layout(*image.shape[:2])
    for kind, shapes, colours in (("zone", zones, ZONE_COLOURS), ("line", lines, LINE_COLOURS)):
        for (name, points), word in zip(shapes.items(), cycle(colours)):
            colour: Colour = ImageColor.getrgb(word)  # type: ignore[assignment]
            for start, end in zip(points, np.roll(points, -1, 0)[: 1 if kind == "line" else None], strict=False):
                pen.line(_within(start, end, pen.reach), colour, 1.5, _WHITE)
            seen = points.clip(0, (layout.width, layout.height))
            if kind == "line":
                way = (points[1] - points[0]) / np.hypot(*(points[1] - points[0])) * 5 * pen.width
                right, middle = np.array([-way[1], way[0]]), _within(points[0], points[1], pen.reach).mean(0)
                arrow = (middle + way / 2, middle + right, middle - way / 2)
                pen.draw.polygon([tuple(corner) for corner in arrow], colour, _WHITE)
            text = " ".join((captions or {}).get((kind, name), name).split())[:_LONGEST_CAPTION]
            label = label_image(text, max(round(34 * pen.unit), 13), colour, _WHITE)
            x, y = seen[seen[:, 1] == seen[:, 1].min()].mean(0)
            layout.place(label, [(x - label.width / 2, y - label.height - pen.width)])
    layout.paste(pen.canvas)
    return np.asarray(pen.canvas)


def _within(start: np.ndarray, end: np.ndarray, reach: int) -> np.ndarray:
    """Cut a segment to the part `[2, 2]` that is near the image, without turning it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.sort((np.array([[-reach], [2 * reach]]) - start) / (end - start), 0)
    low, high = np.clip([np.nanmax(shares[0]), np.nanmin(shares[1])], 0, 1)
    return (start + np.array([[low], [max(low, high)]]) * (end - start)).clip(-reach, 2 * reach)


def _carried(points: np.ndarray, ages: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """`points` `[P, 2]` of the frames `ages` `[P]` ago, where they lie in this frame."""
    since = [np.eye(3)]
    for warp in warps[::-1][: ages.max(initial=0)]:
        since.append(since[-1] @ warp)
    with np.errstate(all="ignore"):
        moved = np.einsum("pij,pj->pi", np.stack(since)[ages.clip(0, len(since) - 1)], np.insert(points, 2, 1, 1))
        moved = np.where(moved[:, 2:] > 0, moved[:, :2] / moved[:, 2:], np.nan)
    return np.where(np.isfinite(moved).all(1, keepdims=True), moved, points)


def _in_view(box: list[float], height: int, width: int) -> bool:
    x1, y1, x2, y2 = box
    return x1 < width and y1 < height and x2 > 0 and y2 > 0

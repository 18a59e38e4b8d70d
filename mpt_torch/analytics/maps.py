"""The report's maps and plans. Names from users are not drawn here: the page sets them, as text in any script."""

import io
from collections.abc import Mapping
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.patheffects import Normal, withStroke
from PIL import Image
from scipy.ndimage import gaussian_filter

from mpt_torch.analytics.tally import Tally
from mpt_torch.io.video.drawing import LINE_COLOURS, ZONE_COLOURS, colour_of
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.plan import field_of_view, y_points_down

_MOST_PATHS, _MOST_POINTS = 1500, 60_000
_VIEW_COLOURS = ("#2f6fd0", "#d9801a", "#2f9e55", "#b548b5", "#8f8400", "#12929a")
_HEAT_CELLS = 160  # along the longer side
_OUTLINE = [withStroke(linewidth=4.5, foreground="white"), Normal()]

Extent = tuple[float, float, float, float]  # left, top, right, bottom
Views = Mapping[str, tuple[Ground, tuple[int, int] | None]]  # each camera's ground, and its height and width


class Picture(NamedTuple):
    """An encoded image."""

    kind: str  # png or jpeg
    content: bytes
    extent: Extent | None = None  # of a map: the coordinates at the image's edges, beyond its axes


def zone_colours(tally: Tally) -> dict[str, str]:
    """By name."""
    return dict(zip(tally.regions.zones, cycle(ZONE_COLOURS)))


def line_colours(tally: Tally) -> dict[str, str]:
    """By name."""
    return dict(zip(tally.regions.lines, cycle(LINE_COLOURS)))


def path_map(tally: Tally, frame: np.ndarray | None) -> Picture:
    """Each track's path over `frame` `[H, W, 3]`. Of very many, an even sample is drawn."""
    axes, _ = _map(tally, frame, 0.8)
    _draw_paths(axes, tally, tally.paths.points, 1 if frame is not None else 0.8)
    return _finished_map(axes, tally, frame)


def heat_map(tally: Tally, frame: np.ndarray | None) -> Picture:
    """Where tracks spent their time, over `frame` `[H, W, 3]`."""
    axes, extent = _map(tally, frame, 0.55)
    _draw_heat(axes, _filled(tally, tally.paths.points), extent)
    return _finished_map(axes, tally, frame)


def view_colours(views: Views) -> dict[str, str]:
    """By the names of the cameras whose size is known."""
    return dict(zip((name for name, (_, size) in views.items() if size), cycle(_VIEW_COLOURS)))


def plan(tally: Tally, views: Views, heat: bool = False) -> Picture:
    """The paths, or else the `heat`, on the ground as seen from above, with what each camera sees."""
    assert tally.places is not None
    places = tally.places[np.isfinite(tally.places).all(1)]
    low, high = np.quantile(places, [0.005, 0.995], 0)
    sides = np.maximum(np.maximum(high - low, (high - low).max() / 2.5), 2) * 1.25
    (left, top), (right, bottom) = (low + high - sides) / 2, (low + high + sides) / 2
    is_down = y_points_down(ground.homography for ground, _ in views.values())
    axes = _axes(sides[0], sides[1], "metres")
    axes.set(xlim=(left, right), ylim=(bottom, top) if is_down else (top, bottom))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.grid(color="grey", alpha=0.3, linewidth=0.5)
    outline = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    for name, colour in view_colours(views).items():
        ground, size = views[name]
        if size and len(seen := field_of_view(ground.homography, size, outline)) > 2:
            axes.add_patch(Polygon(seen, fc=(colour, 0 if heat else 0.05), ec=colour, lw=1.2))
    if heat:
        _draw_heat(axes, _filled(tally, tally.places), (left, top, right, bottom))
    else:
        _draw_paths(axes, tally, tally.places, 0.8)
    return encoded(axes)


def _draw_paths(axes: Axes, tally: Tally, points: np.ndarray, brightness: float) -> None:
    spans = tally.spans.T[:: -(-tally.spans.shape[1] // _MOST_PATHS) or 1]
    step = int(np.diff(spans).sum()) // _MOST_POINTS + 1
    paths = [points[np.append(np.arange(first, last, step), last)] for first, last in spans]
    colours = np.array([colour_of(int(own)) for own in tally.result.ids[spans[:, 0]]]).reshape(-1, 3) / 255 * brightness
    axes.add_collection(LineCollection(paths, colors=colours, linewidths=1.3 if len(paths) < 200 else 0.6), False)


def _filled(tally: Tally, points: np.ndarray) -> np.ndarray:
    """Add points between a track's rows while they are few, or a low frame rate would show as beads."""
    steps = np.diff(points, axis=0, append=points[-1:])
    steps[np.roll(tally.paths.begins, -1) | (np.diff(tally.paths.times, append=np.inf) > 1)] = 0
    shares = np.linspace(0, 1, np.clip(_MOST_POINTS * 4 // max(len(points), 1), 1, 8), endpoint=False)
    filled = (points + shares[:, None, None] * steps).reshape(-1, 2)
    return filled[np.isfinite(filled).all(1)]


def _draw_heat(axes: Axes, points: np.ndarray, extent: Extent) -> None:
    (left, top, right, bottom), (x, y) = extent, points.T
    cells = np.maximum(np.array([bottom - top, right - left]) * _HEAT_CELLS / max(bottom - top, right - left), 1)
    counts = np.histogram2d(y, x, cells.astype(int).tolist(), [(top, bottom), (left, right)])[0]
    heat = gaussian_filter(counts, 1.5)
    heat = np.sqrt(heat / (heat.max() or 1))  # or one who stands still would outshine all who walk
    colours = colormaps["plasma"](heat)
    colours[..., 3] = (3 * heat).clip(0, 0.85)
    axes.imshow(colours, extent=(left, right, bottom, top), aspect="auto", interpolation="bilinear")


def _scene(tally: Tally) -> Extent:
    """The frame; or, where its size is not known, the boxes but for a few that stray far, and the lines and zones."""
    result = tally.result
    if result.is_relative:
        return 0, 0, 1, 1
    if result.size:
        return 0, 0, result.size[1], result.size[0]
    corners = np.quantile(result.boxes.reshape(-1, 2), [0.002, 0.998], axis=0) if len(result.boxes) else [(100, 100)]
    points = np.vstack([(0, 0), corners, *tally.regions.lines.values(), *tally.regions.zones.values()])
    (left, top), (right, bottom) = points.min(0), np.maximum(points.max(0) * 1.03, 1)
    return float(left), float(top), float(right), float(bottom)


def _axes(width: float, height: float, unit: str) -> Axes:
    inches = np.maximum(np.array([width, height]) * min(7 / width, 6 / height), 1.5)
    margins, size = np.array([0.75, 0.55]), inches + np.array([1.0, 0.75])
    axes = Figure(tuple(size), dpi=140).add_axes((*(margins / size), *(inches / size)), facecolor="#f1f2f4")
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", autoscale_on=False)
    return axes


def _map(tally: Tally, frame: np.ndarray | None, brightness: float) -> tuple[Axes, Extent]:
    left, top, right, bottom = scene = _scene(tally)
    height, width = tally.result.size or (bottom - top, right - left)
    axes = _axes(width, height, "share of the picture" if tally.result.is_relative else "pixels")
    axes.set(xlim=(left, right), ylim=(bottom, top))
    if frame is not None:
        image = Image.fromarray(frame)
        image.thumbnail((1000, 1000))
        dimmed = (np.asarray(image) * brightness).astype(np.uint8)
        axes.imshow(dimmed, extent=(left, right, bottom, top), aspect="auto")
    axes.grid(color="grey" if frame is None else "white", alpha=0.3, linewidth=0.5)
    return axes, scene


def _finished_map(axes: Axes, tally: Tally, frame: np.ndarray | None) -> Picture:
    for name, colour in zone_colours(tally).items():
        axes.add_patch(
            Polygon(tally.regions.zones[name], fill=False, ec=colour, lw=2.2, path_effects=_OUTLINE, zorder=3)
        )
    for name, colour in line_colours(tally).items():
        line = tally.regions.lines[name]
        axes.plot(*line.T, color=colour, linewidth=2.2, marker="o", markevery=[0], path_effects=_OUTLINE, zorder=4)
        dx, dy = np.diff(axes.transData.transform(line), axis=0)[0]  # with y upward
        tip = np.array([dy, -dx]) * 34 / np.hypot(dx, dy)
        arrow = {"arrowstyle": "<|-", "color": colour, "linewidth": 1.6, "shrinkB": 0, "path_effects": _OUTLINE}
        words: dict = {"color": colour, "weight": "bold", "ha": "center", "va": "center", "path_effects": _OUTLINE}
        axes.annotate(
            "" if name in tally.regions.directions else "right",
            line.mean(0),
            tuple(tip * (1.35, 1)),
            textcoords="offset points",
            arrowprops=arrow,
            zorder=5,
            **words,
        )
    figure = axes.figure.figure
    (left, bottom), (right, top) = axes.transData.inverted().transform(figure.bbox.get_points()).tolist()
    return encoded(axes, "png" if frame is None else "jpeg")._replace(extent=(left, top, right, bottom))


def encoded(axes: Axes, kind: str = "png") -> Picture:
    """Encode the figure that `axes` are in."""
    figure, buffer = axes.figure.figure, io.BytesIO()
    options = {"pil_kwargs": {"quality": 85}} if kind == "jpeg" else {"metadata": {"Software": None}}
    figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
    figure.clear()  # its parts refer to each other, and would wait for the garbage collector
    return Picture(kind, buffer.getvalue())

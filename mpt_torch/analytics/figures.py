"""The report's pictures. Names from users are not drawn here: the page sets them, as text in any script."""

import io
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.patheffects import Normal, withStroke
from matplotlib.ticker import MaxNLocator
from PIL import Image
from scipy.ndimage import gaussian_filter

from mpt_torch.analytics.tally import DIRECTIONS, Tally, presence
from mpt_torch.io.video.drawing import colour_of

EVERYBODY = "#444444"
DIRECTION_COLOURS = dict(zip(DIRECTIONS, ("#9467bd", "#2ca02c"), strict=True))
_ZONE_COLOURS = ("#0072b2", "#009e73", "#8e44ad", "#007f8c", "#6b7a00")
_LINE_COLOURS = ("#d81b1b", "#c75b00", "#c2187a", "#8c564b")
_MOST_PATHS, _MOST_POINTS, _MOST_STEPS, _MOST_BARS = 1500, 60_000, 600, 120
_STEPS = [1, 2, 5, 10]  # between ticks, times a power of ten
_HEAT_CELLS = 160  # along the longer side
_OUTLINE = [withStroke(linewidth=4.5, foreground="white"), Normal()]

Extent = tuple[float, float, float, float]  # left, top, right, bottom


class Picture(NamedTuple):
    """An encoded image."""

    kind: str  # png or jpeg
    content: bytes
    extent: Extent | None = None  # of a map: the coordinates at the image's edges, beyond its axes


def zone_colours(tally: Tally) -> dict[str, str]:
    """By name."""
    return dict(zip(tally.regions.zones, cycle(_ZONE_COLOURS)))


def line_colours(tally: Tally) -> dict[str, str]:
    """By name."""
    return dict(zip(tally.regions.lines, cycle(_LINE_COLOURS)))


def path_map(tally: Tally, frame: np.ndarray | None) -> Picture:
    """Each track's path over `frame` `[H, W, 3]`. Of very many, an even sample is drawn."""
    axes, _ = _map(tally, frame, 0.8)
    spans = tally.spans.T[:: -(-tally.spans.shape[1] // _MOST_PATHS) or 1]
    step = int(np.diff(spans).sum()) // _MOST_POINTS + 1
    paths = [tally.paths.points[np.append(np.arange(first, last, step), last)] for first, last in spans]
    colours = np.array([colour_of(int(own)) for own in tally.result.ids[spans[:, 0]]]).reshape(-1, 3) / 255
    colours *= 1 if frame is not None else 0.8
    axes.add_collection(LineCollection(paths, colors=colours, linewidths=1.3 if len(paths) < 200 else 0.6), False)
    return _finished_map(axes, tally, frame)


def heat_map(tally: Tally, frame: np.ndarray | None) -> Picture:
    """Where tracks spent their time, over `frame` `[H, W, 3]`."""
    axes, (left, top, right, bottom) = _map(tally, frame, 0.55)
    x, y = tally.paths.points.T
    cells = np.maximum(np.array([bottom - top, right - left]) * _HEAT_CELLS / max(bottom - top, right - left), 1)
    counts = np.histogram2d(y, x, cells.astype(int).tolist(), [(top, bottom), (left, right)])[0]
    heat = gaussian_filter(counts, 1.5)
    heat = np.sqrt(heat / (heat.max() or 1))  # or one who stands still would outshine all who walk
    colours = colormaps["plasma"](heat)
    colours[..., 3] = (3 * heat).clip(0, 0.85)
    axes.imshow(colours, extent=(left, right, bottom, top), aspect="auto", interpolation="bilinear")
    return _finished_map(axes, tally, frame)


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


def _map(tally: Tally, frame: np.ndarray | None, brightness: float) -> tuple[Axes, Extent]:
    left, top, right, bottom = scene = _scene(tally)
    height, width = tally.result.size or (bottom - top, right - left)
    inches = np.maximum(np.array([width, height]) * min(7 / width, 6 / height), 1.5)
    margins, size = np.array([0.75, 0.55]), inches + np.array([1.0, 0.75])
    axes = Figure(tuple(size), dpi=140).add_axes((*(margins / size), *(inches / size)), facecolor="#f1f2f4")
    unit = "share of the picture" if tally.result.is_relative else "pixels"
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=f"x ({unit})", ylabel=f"y ({unit})", autoscale_on=False)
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
            "right",
            line.mean(0),
            tuple(tip * (1.35, 1)),
            textcoords="offset points",
            arrowprops=arrow,
            zorder=5,
            **words,
        )
    figure = axes.figure.figure
    (left, bottom), (right, top) = axes.transData.inverted().transform(figure.bbox.get_points()).tolist()
    return _encoded(axes, "png" if frame is None else "jpeg")._replace(extent=(left, top, right, bottom))


def _chart(xlabel: str, ylabel: str) -> Axes:
    axes = Figure((4.6, 2.7), dpi=150).add_axes((0.14, 0.19, 0.79, 0.77), xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=_STEPS, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
    return axes


def _unit(tally: Tally, longest: float) -> tuple[str, float]:
    """The unit in which a time axis is easy to read, and its length in the result's own."""
    if tally.result.unit == "frames":
        return "frames", 1
    return ("hours", 3600) if longest > 3 * 3600 else ("minutes", 60) if longest > 600 else ("seconds", 1)


def presence_chart(tally: Tally) -> Picture:
    """How many were in view and in each zone, over time. A long video shows the most in each short stretch."""
    moments = tally.result.moments
    unit, length = _unit(tally, moments.max())
    axes = _chart(f"time ({unit})", "present")
    edges = np.linspace(moments.min(), max(moments.max(), moments.min() + 1e-3), _MOST_STEPS + 1)
    for colour, spans in _series(tally):
        changes, levels = presence(spans)
        most = np.append(0, levels)[np.searchsorted(changes, edges[:-1])]
        np.maximum.at(most, (np.searchsorted(edges, changes, "right") - 1).clip(0, _MOST_STEPS - 1), levels)
        axes.stairs(most, edges / length, baseline=None, color=colour, linewidth=1.3)
    axes.set_ylim(bottom=0)
    return _encoded(axes)


def duration_chart(tally: Tally) -> Picture:
    """How long tracks stayed in view and in each zone."""
    colours, spans = zip(*_series(tally), strict=True)
    durations = [np.diff(own, axis=0)[0] + (tally.result.unit == "frames") for own in spans]
    longest = float(durations[0].max())
    unit, length = _unit(tally, longest)
    axes = _chart(f"time spent ({unit})", "tracks or visits")
    edges = np.asarray(MaxNLocator(20, steps=_STEPS).tick_values(0, max(longest / length, 1e-3)))
    axes.hist([own / length for own in durations], edges.tolist(), color=colours)
    return _encoded(axes)


def crossing_chart(tally: Tally) -> Picture:
    """The crossings of all lines in each interval of time, or in several together where they are too many."""
    moments, origin = tally.result.moments, tally.result.origin
    first, last = ((moment - origin + 1e-7) // tally.interval for moment in (moments.min(), moments.max()))
    joined = (last - first) // _MOST_BARS + 1
    edges = origin + np.arange(first, last + joined + 1, joined) * tally.interval
    unit, length = _unit(tally, moments.max())
    width = float(f"{joined * tally.interval / length:.4g}")
    axes = _chart(f"time ({unit})", f"crossings in {width:g} {unit[:-1] if width == 1 else unit}")
    starts = [
        np.array([row["start"] + tally.interval / 2 for row in tally.rows["crossings"] if row["direction"] == way])
        / length
        for way in DIRECTIONS
    ]
    axes.hist(starts, (edges / length).tolist(), color=list(DIRECTION_COLOURS.values()))
    axes.set_xticks(edges[:: len(edges) // 6 + 1] / length)
    return _encoded(axes)


def _series(tally: Tally) -> list[tuple[str, np.ndarray]]:
    return [
        (EVERYBODY, tally.result.moments[tally.spans]),
        *((colour, tally.stays[name]) for name, colour in zone_colours(tally).items()),
    ]


def _encoded(axes: Axes, kind: str = "png") -> Picture:
    figure, buffer = axes.figure.figure, io.BytesIO()
    options = {"pil_kwargs": {"quality": 85}} if kind == "jpeg" else {"metadata": {"Software": None}}
    figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
    figure.clear()  # its parts refer to each other, and would wait for the garbage collector
    return Picture(kind, buffer.getvalue())

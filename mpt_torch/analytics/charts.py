"""The report's charts. Names from users are not drawn here: the page sets them, as text in any script."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpt_torch.analytics.maps import Picture, encoded, zone_colours
from mpt_torch.analytics.tally import Tally, ways_of
from mpt_torch.analytics.timeline import DAY, HOUR, Timeline, in_words
from mpt_torch.sites.clocks import local_time

EVERYBODY, NO_DATA = "#444444", "#f3d9d4"
_DIRECTION_COLOURS = ("#9467bd", "#2ca02c", "#e08a00", "#17a2b8", "#c2187a", "#7f7f7f")
_MOST_STEPS, _MOST_BARS, _MOST_TICKS = 600, 60, 6
_STEPS = [1, 2, 5, 10]  # between ticks, times a power of ten
_ROUND = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, *(HOUR * n for n in (1, 2, 3, 6, 12, 24, 48, 168)))


def direction_colours(tally: Tally) -> dict[str, str]:
    """By the words for the directions of all lines."""
    words = dict.fromkeys(way for line in tally.regions.lines for way in ways_of(tally.regions, line))
    return dict(zip(words, cycle(_DIRECTION_COLOURS)))


def presence_chart(tally: Tally) -> Picture:
    """How many were in view and in each zone, over time. A long video shows the most in each short stretch."""
    axes, (first, last) = _chart("present"), _extent(tally)
    edges = np.linspace(first, last, _MOST_STEPS + 1)
    for colour, stays in _series(tally):
        axes.stairs(
            tally.timeline.occupancy(stays, edges)[1], edges - first, baseline=None, color=colour, linewidth=1.3
        )
    axes.set_ylim(bottom=0)
    _time_axis(axes, tally, first, last)
    return encoded(axes)


def crossing_chart(tally: Tally) -> Picture:
    """The crossings of all lines in each interval of time, or in several together where they are too many."""
    first, last = _extent(tally)
    length = tally.interval * ((last - first) // (tally.interval * _MOST_BARS) + 1)
    if tally.timeline.has_clock and length > tally.interval:
        length = _round_length(length)
    edges = _edges(tally.timeline, first, last, length)
    axes = _chart(f"crossings in {f'{length:,.0f} frames' if tally.result.unit == 'frames' else in_words(length)}")
    colours = direction_colours(tally)
    moments = [
        [row["moment"] - edges[0] for row in tally.rows["crossings"] if row["direction"] == way] for way in colours
    ]
    counts = [np.histogram(np.array(own) + 1e-6, edges - edges[0])[0] for own in moments]
    widths = 0.85 * np.diff(edges) / len(colours)
    for at, (own, colour) in enumerate(zip(counts, colours.values(), strict=True)):
        axes.bar(edges[:-1] - edges[0] + 0.075 * np.diff(edges) + at * widths, own, widths, align="edge", color=colour)
    axes.set_ylim(0, 1.05 * max(np.max(counts), 1))
    _time_axis(axes, tally, edges[0], edges[-1])
    return encoded(axes)


def duration_chart(tally: Tally) -> Picture:
    """How long tracks stayed in view and in each zone."""
    colours, stays = zip(*_series(tally), strict=True)
    durations = [np.diff(own, axis=0)[0] + (tally.result.unit == "frames") for own in stays]
    unit, length = _unit(tally, float(durations[0].max()))
    axes = _chart("tracks or visits" if len(stays) > 1 else "tracks", f"time spent ({unit})")
    _histogram(axes, [own / length for own in durations], colours)
    return encoded(axes)


def speeds_of(tally: Tally) -> np.ndarray:
    """The mean speeds of the tracks that have one."""
    return np.array([track["mean_speed"] for track in tally.rows["tracks"] if track.get("mean_speed") is not None])


def speed_chart(tally: Tally) -> Picture:
    """How fast tracks went. A few that are far faster than all others are put in the last bar."""
    speeds, axes = speeds_of(tally), _chart("tracks", "mean speed (m/s)")
    _histogram(axes, [speeds.clip(0, max(2 * np.quantile(speeds, 0.9), 1))], (EVERYBODY,))
    return encoded(axes)


def _chart(ylabel: str, xlabel: str = "") -> Axes:
    axes = Figure((4.6, 2.8), dpi=150).add_axes((0.14, 0.23, 0.79, 0.73), xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=_STEPS, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, steps=_STEPS))
    return axes


def _histogram(axes: Axes, series: list[np.ndarray], colours: tuple[str, ...]) -> None:
    edges = np.asarray(MaxNLocator(20, steps=_STEPS).tick_values(0, max(series[0].max(), 1e-3)))
    axes.hist(series, edges.tolist(), color=colours, rwidth=0.85)


def _series(tally: Tally) -> list[tuple[str, np.ndarray]]:
    return list(zip([EVERYBODY, *zone_colours(tally).values()], tally.stays.values(), strict=True))


def _extent(tally: Tally) -> tuple[float, float]:
    first, last = tally.timeline.coverage.ravel()[[0, -1]].tolist()
    return first, max(last, first + 1e-2)


def _unit(tally: Tally, longest: float) -> tuple[str, float]:
    """The unit in which a time axis is easy to read, and its length in the result's own."""
    if tally.result.unit == "frames":
        return "frames", 1
    return ("hours", HOUR) if longest > 3 * HOUR else ("minutes", 60) if longest > 600 else ("seconds", 1)


def _round_length(least: float) -> float:
    """The shortest period that is round on a clock, from `least` seconds on."""
    return next((length for length in _ROUND if length >= least), -(-least // (7 * DAY)) * 7 * DAY)


def _edges(timeline: Timeline, first: float, last: float, length: float) -> np.ndarray:
    edges = list(timeline.period(first, length))
    while edges[-1] < last and (following := timeline.period(edges[-1] + min(length, 1) / 4, length)[1]) > edges[-1]:
        edges.append(following)
    return np.array(edges)


def _time_axis(axes: Axes, tally: Tally, first: float, last: float) -> None:
    """Label an axis that counts from the moment `first`, and shade where there is no data."""
    timeline = tally.timeline
    if len(gaps := timeline.gaps):
        bars = np.column_stack([gaps[:, 0] - first, np.diff(gaps)]).tolist()
        axes.broken_barh(bars, (0, 1), color=NO_DATA, linewidth=0.5, transform=axes.get_xaxis_transform(), zorder=0)
    if timeline.has_clock:
        length = _round_length((last - first) / (_MOST_TICKS - 1 if last - first > 150 else 3))  # seconds need room
        ticks = [tick for tick in _edges(timeline, first, last, length).tolist() if first <= tick <= last] or [first]
        shown = [local_time(tick, timeline.zone) for tick in ticks]
        days = [f"{time.day} {time:%b}" for time in shown]
        form = "%H:%M" if length >= 60 else "%H:%M:%S"
        below = [f"\n{day}" * (day != before) for day, before in zip(days, ["", *days], strict=False)]
        labels = days if length >= DAY else [f"{time:{form}}{day}" for time, day in zip(shown, below, strict=True)]
        title = f"{shown[0].year}, {' and '.join(dict.fromkeys(f'{time:%Z}' for time in shown))}"
    else:
        unit, length = _unit(tally, last)
        numbers = MaxNLocator(_MOST_TICKS, steps=_STEPS).tick_values(first / length, last / length)
        ticks, labels, title = [own * length for own in numbers], [f"{own:.8g}" for own in numbers], f"time ({unit})"
    axes.set_xticks(np.array(ticks) - first, labels, fontsize=9)
    axes.set(xlim=(0, last - first), xlabel=title)

"""`report.html`: one page that needs no other file and no network."""

import base64
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from html import escape
from importlib.resources import files
from pathlib import Path

import matplotlib.style
import numpy as np

from mpt_torch.analytics import figures
from mpt_torch.analytics.overview import LISTED, Overview
from mpt_torch.analytics.results import Entry
from mpt_torch.analytics.tally import DIRECTIONS, Tally
from mpt_torch.io.video.decoding import Span, decode_frames
from mpt_torch.system.replacing import replacing

_LATEST_FRAME = 100  # behind a map; the frames before it must be decoded too


class _Html(str):
    """Markup. Every other string is text, and is escaped on its way into the page."""


def _tag(name: str, /, *children: object, **attributes: object) -> _Html:
    listed = "".join(f' {key.strip("_").replace("_", "-")}="{escape(str(own))}"' for key, own in attributes.items())
    inner = "".join(child if isinstance(child, _Html) else escape(str(child)) for child in children)
    return _Html(f"<{name}{listed}>" if name in ("img", "meta") else f"<{name}{listed}>{inner}</{name}>")


def write_report(
    path: Path, origins: Sequence[str], overview: Overview, pictures: int, recount: Callable[[Entry], Tally]
) -> None:
    """Write the page, with maps and charts for the `pictures` busiest sources, which `recount` reads once more."""
    style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("report.css", "report.js"))
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{allowed}'"
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=policy),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", "Counts"),
        _tag("style", _Html(style)),
    )
    pictured = [entry for entry, _ in overview.busiest(pictures)]
    with (
        replacing(path, *origins) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as page,
    ):
        page.write(f'<!DOCTYPE html>\n<html lang="en">{head}<body>\n')
        page.writelines(f"{part}\n" for part in _summary(overview, pictured))
        with matplotlib.style.context("default"):  # a user's own style could crop the maps, and shift their labels
            for index, entry in enumerate(pictured):
                parts = _source(entry, recount(entry), with_totals=overview.sources > 1)
                page.write(_tag("section", *parts, id=f"source-{index}") + "\n")
        page.write(f"{_tag('script', _Html(script))}</body></html>\n")


def _table(headings: Sequence[object], rows: Iterable[Sequence[object]], names: int = 1) -> _Html:
    """The first `names` columns hold text, and the others figures."""

    def line(tag: str, cells: Sequence[object]) -> _Html:
        shown = (f"{cell:,}" if isinstance(cell, int) else cell for cell in cells)
        return _tag(
            "tr", *(_tag(tag, cell, class_="name" if at < names else "figure") for at, cell in enumerate(shown))
        )

    listed = list(rows)
    body = _tag("tbody", *(line("td", row) for row in listed[:LISTED]))
    more = [_tag("p", f"{len(listed) - LISTED:,} more rows are in totals.csv.")] * (len(listed) > LISTED)
    return _tag("div", _tag("table", _tag("thead", line("th", headings)), body), *more, class_="table")


def _totals(overview: Overview) -> _Html:
    totals = overview.totals
    rows: dict[str, list[list[object]]] = {"tracks": [], "crossings": [], "visits": []}
    for (what, name, label, direction), total in totals.items():
        if what != "crossings":
            rows[what].append([name or "everything in view", label, total.count, total.mean()])
        elif direction == DIRECTIONS[0]:
            rows[what].append([name, label, *(totals[what, name, label, way].count for way in DIRECTIONS)])
    headings: dict[str, list[object]] = {
        "tracks": ["where", "class", "tracks", "mean time"],
        "crossings": ["line", "class", *DIRECTIONS],
        "visits": ["zone", "class", "visits", "mean stay"],
    }
    names = 2 if overview.has_classes else 1
    shown = ([row[:names] + row[2:] for row in (headings[what], *own)] for what, own in rows.items() if own)
    return _tag("div", *(_table(table[0], table[1:], names) for table in shown), class_="row")


def _summary(overview: Overview, pictured: list[Entry]) -> Iterator[_Html]:
    yield _tag("h1", "Counts")
    counts = {"sources": overview.sources} | {what: overview.count(what) for what in ("tracks", "crossings", "visits")}
    tiles = (_tag("div", _tag("b", f"{n:,}"), " ", what[:-1] if n == 1 else what) for what, n in counts.items())
    yield _tag("div", *tiles, class_="tiles")
    if notes := overview.notes():
        yield _tag("ul", *(_tag("li", note) for note in notes), class_="notes")
    yield _tag("h2", "Totals")
    yield _totals(overview)
    yield _tag("p", "A track is one id. Somebody who leaves the picture and returns may get a second one.")
    if overview.sources < 2:
        return
    yield _tag("h2", "Sources")
    if overview.sources > LISTED:
        yield _tag("p", f"These are the {LISTED} sources with the most tracks. sources.csv lists all of them.")
    if overview.sources > len(pictured):
        yield _tag(
            "p",
            f"The {len(pictured)} sources with the most tracks have pictures below. "
            "To see others, raise --pictures, or count their results alone.",
        )
    links = {entry.name: _tag("a", entry.name, href=f"#source-{index}") for index, entry in enumerate(pictured)}
    keys = ("tracks", "crossings", "visits", "most_present")
    rows = ((links.get(own.name, own.name), *(row[key] for key in keys)) for own, row in overview.busiest(LISTED))
    yield _table(("source", "tracks", "crossings", "visits", "most at once"), rows)


def _source(entry: Entry, tally: Tally, with_totals: bool) -> Iterator[_Html]:
    yield _tag("h2", tally.result.name)
    if with_totals:
        own = Overview(0)
        own.add(entry, tally)
        yield _totals(own)
    frame, missing = _frame(tally)
    if missing:
        yield _tag("p", missing)
    yield _tag(
        "div",
        _map(tally, figures.path_map(tally, frame), "Paths", "Each track has a colour of its own."),
        _map(tally, figures.heat_map(tally, frame), "Heat map", "Most time was spent where it is yellow."),
        class_="maps",
    )
    if tally.regions.lines:
        yield _tag("p", "Right and left are those of somebody who stands on a line's dot and looks along it.")
    hint = "To pick coordinates, click points on a map: two for a line, and three or more for a zone."
    yield _tag("p", _tag("output", hint), " ", _tag("button", "Clear", type="button", hidden=""), class_="picked")
    if not tally.rows["tracks"]:
        yield _tag("p", "This source has no tracks.")
        return
    series = [("in view", figures.EVERYBODY), *figures.zone_colours(tally).items()]
    charts = [
        _chart(figures.presence_chart(tally), "Present over time", series),
        _chart(figures.duration_chart(tally), "Time spent", series),
    ]
    if tally.regions.lines:
        charts.append(_chart(figures.crossing_chart(tally), "Crossings", figures.DIRECTION_COLOURS.items()))
    yield _tag("div", *charts, class_="charts")


def _frame(tally: Tally) -> tuple[np.ndarray | None, str | None]:
    """A frame to draw on, or else why there is none. Videos often begin in black, so it is one with a track."""
    result = tally.result
    if result.footage is None:
        return None, "No video of this source is known, so the maps have no picture behind them. Name it with --videos."
    number = int(np.clip(result.frames.min(), 1, _LATEST_FRAME)) if len(result.frames) else 1
    try:
        with closing(decode_frames(result.footage, start=number, span=Span(result.start), skip_damaged=True)) as frames:
            return next(frames).image, None
    except (ValueError, OSError, StopIteration):
        return None, f"No frame of {result.footage.name} can be read, so the maps have no picture behind them."


def _image(picture: figures.Picture, description: str) -> _Html:
    return _tag(
        "img", alt=description, src=f"data:image/{picture.kind};base64,{base64.b64encode(picture.content).decode()}"
    )


def _map(tally: Tally, picture: figures.Picture, title: str, legend: str) -> _Html:
    assert picture.extent is not None
    low, high = np.reshape(picture.extent, (2, 2))
    places = [(name, own, tally.regions.lines[name][0]) for name, own in figures.line_colours(tally).items()]
    for name, colour in figures.zone_colours(tally).items():
        corners = tally.regions.zones[name]
        places.append((name, colour, corners[corners[:, 1] == corners[:, 1].min()].mean(0)))
    labels = []
    for name, colour, point in places:
        x, y = (100 * (point - low) / (high - low)).clip((10, 6), 92)
        labels.append(_tag("span", name, class_="label", style=f"left:{x:.2f}%;top:{y:.2f}%;background:{colour}"))
    extent, digits = " ".join(f"{edge:.8g}" for edge in picture.extent), 3 * tally.result.is_relative
    surface = _tag("div", _image(picture, title), *labels, class_="map", data_extent=extent, data_digits=digits)
    return _tag("figure", _tag("figcaption", _tag("b", title), " ", legend), surface)


def _chart(picture: figures.Picture, title: str, series: Iterable[tuple[str, str]]) -> _Html:
    keys = (_tag("span", name, class_="key", style=f"border-color:{colour}") for name, colour in series)
    return _tag("figure", _tag("figcaption", _tag("b", title), *keys), _image(picture, title))

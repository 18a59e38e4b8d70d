"""`report.html`: one page that needs no other file and no network."""

import base64
import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

import matplotlib.style
import numpy as np

from mpt_torch.analytics import charts, maps
from mpt_torch.analytics.overview import LISTED, Overview, Period, Totals
from mpt_torch.analytics.stills import Hiding, Still, still_of
from mpt_torch.analytics.tally import Tally
from mpt_torch.analytics.timeline import in_words
from mpt_torch.sites.clocks import local_time
from mpt_torch.system.replacing import replacing

_MOST_PERIODS, _MOST_COLUMNS, _MOST_GAPS = 744, 12, 5  # 744 hours are a month
_CLOCKS = {
    "site file": "the site file",
    "names": "the names of the files",
    "metadata": "the video's metadata",
    "camera": "the arrival of its frames",
    "results": "the result's own times",
}
_PICKS = {"count": "a line or a zone", "ignore": "an area to ignore", "ground": "points of the ground"}


class _Html(str):
    """Markup. Every other string is text, and is escaped on its way into the page."""


def _tag(name: str, /, *children: object, **attributes: object) -> _Html:
    listed = "".join(f' {key.strip("_").replace("_", "-")}="{escape(str(own))}"' for key, own in attributes.items())
    inner = "".join(child if isinstance(child, _Html) else escape(str(child)) for child in children)
    return _Html(f"<{name}{listed}>" if name in ("img", "meta") else f"<{name}{listed}>{inner}</{name}>")


def write_report(path: Path, origins: Sequence[str], overview: Overview, hiding: Hiding) -> None:
    """Write the page, with maps and charts for the whole site and for the busiest sources."""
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
    with (
        replacing(path, *origins) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as page,
    ):
        page.write(f'<!DOCTYPE html>\n<html lang="en">{head}<body>\n')
        page.writelines(f"{part}\n" for part in _summary(overview))
        with matplotlib.style.context("default"):  # a user's own style could crop the maps, and shift their labels
            if overview.site:
                page.write(_tag("section", *_site(overview.site, overview.views), id="site") + "\n")
            for index, (read_from, tally) in enumerate(overview.tallies()):
                if (still := still_of(tally.result, read_from, hiding)).is_withheld:
                    overview.note(tally.result.name, still.remark)
                parts = _source(tally, still, with_totals=overview.sources > 1)
                page.write(_tag("section", *parts, id=f"source-{index}") + "\n")
        page.write(f"{_tag('script', _Html(script))}</body></html>\n")


def _table(headings: Sequence[object], rows: Iterable[Sequence[object]], names: int = 1) -> _Html:
    """The first `names` columns hold text, and the others figures."""
    listed = list(rows)
    body = _tag("tbody", *(_row("td", row, names) for row in listed[:LISTED]))
    more = [_tag("p", f"{len(listed) - LISTED:,} more rows are in totals.csv.")] * (len(listed) > LISTED)
    return _tag("div", _tag("table", _tag("thead", _row("th", headings, names)), body), *more, class_="table")


def _row(tag: str, cells: Sequence[object], names: int = 1) -> _Html:
    shown = (f"{cell:,}" if isinstance(cell, int) else cell for cell in cells)
    return _tag("tr", *(_tag(tag, cell, class_="name" if at < names else "figure") for at, cell in enumerate(shown)))


def _totals(sums: Totals) -> _Html:
    tables: dict[tuple[str, ...], list[list[object]]] = defaultdict(list)  # by their headings
    lines: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    has_ground = any(total.placed for total in sums.totals.values())
    for (what, name, label, direction), total in sums.totals.items():
        if what == "crossings":
            lines[name, label][direction] = total.count
        elif what == "tracks":
            ground = {"mean way": "", "mean speed": ""} if has_ground else {}
            if total.placed:
                ground["mean way"] = f"{total.metres / total.placed:,.1f} m"
                ground["mean speed"] = f"{total.metres / (total.seconds_placed or math.inf):,.2f} m/s"
            row = ["everything in view", label, total.count, total.mean(), *ground.values()]
            tables["where", "class", "tracks", "mean time", *ground].append(row)
    for (name, label), counts in lines.items():
        tables["line", "class", *counts].append([name, label, *counts.values()])
    for (what, name, label, _), total in sums.totals.items():
        if what == "visits":
            tables["zone", "class", "visits", "mean stay"].append([name, label, total.count, total.mean()])
    names = 2 if sums.has_classes else 1
    shown = ([(*row[:names], *row[2:]) for row in (headings, *own)] for headings, own in tables.items())
    return _tag("div", *(_table(table[0], table[1:], names) for table in shown), class_="row")


def _periods(sums: Totals) -> _Html:
    tables = (_period_table(name, periods) for name, periods in reversed(sums.periods.items()) if periods)
    return _tag("div", *tables, class_="row periods")


def _period_table(name: str, periods: dict[tuple[float, str], Period]) -> _Html:
    """List the latest hours or days. One without data says so, which is not the same as a count of 0."""
    every = list(dict.fromkeys(key for period in periods.values() for key in period.counts))
    keys, listed = every[:_MOST_COLUMNS], sorted(periods.items())[-_MOST_PERIODS:]
    headings = (f"{own}: {direction or what}" if own else what for what, own, direction in keys)
    rows = []
    for (_, shown), period in listed:
        if period.covered or any(period.counts.values()):
            data = "all" if period.covered >= period.length - 1 else in_words(period.covered)
            rows.append(_row("td", (shown, data, *(period.counts[key] for key in keys))))
        else:
            absent = _tag("td", "no data", colspan=len(keys) + 1)
            rows.append(_tag("tr", _tag("td", shown, class_="name"), absent, class_="absent"))
    head = _tag("thead", _row("th", (name[:-1], "data", *headings)))
    table = _tag("div", _tag("table", _tag("caption", f"By {name[:-1]}"), head, _tag("tbody", *rows)), class_="table")
    is_cut = len(listed) < len(periods) or len(keys) < len(every)
    return _tag("div", table, *[_tag("p", f"The rest is in {name}.csv.")] * is_cut, style="max-width:100%")


def _sums(tally: Tally) -> Iterator[_Html]:
    (sums := Totals()).take(tally)
    yield from (_totals(sums), _periods(sums))


def _summary(overview: Overview) -> Iterator[_Html]:
    yield _tag("h1", "Counts")
    counts = {"sources": overview.sources} | {what: overview.count(what) for what in ("tracks", "crossings", "visits")}
    words = {what: what[:-1] if n == 1 else what for what, n in counts.items()}
    tiles = [
        (n, words[what] + " in the cameras" * bool(overview.site and what == "tracks")) for what, n in counts.items()
    ]
    if overview.site:
        tiles.insert(1, (len(overview.site.rows["tracks"]), "on the whole site"))
    yield _tag("div", *(_tag("div", _tag("b", f"{n:,}"), " ", text) for n, text in tiles), class_="tiles")
    if notes := overview.notes():
        yield _tag("ul", *(_tag("li", note) for note in notes), class_="notes")
    yield _tag("h2", "Totals")
    yield from (_totals(overview), _periods(overview))
    if overview.sources > 1 and overview.periods["hours"]:
        yield _tag("p", "The time with data is added up over the sources.")
    again = " These totals hold somebody once for each camera that saw them." * bool(overview.site)
    yield _tag("p", f"A track is one id. Somebody who leaves the picture and returns may get a second one.{again}")
    if overview.sources < 2:
        return
    yield _tag("h2", "Sources")
    if overview.sources > LISTED:
        yield _tag("p", f"These are the {LISTED} sources with the most tracks. sources.csv lists all of them.")
    if overview.sources > len(pictured := overview.pictured):
        yield _tag(
            "p",
            f"Those with the most tracks, {len(pictured)} in all, have pictures below. "
            "To see others, raise --pictures, or count their results alone.",
        )
    links = {name: _tag("a", name, href=f"#source-{index}") for index, name in enumerate(pictured)}
    keys = ("tracks", "crossings", "visits", "most_present")
    rows = ((links.get(row["source"], row["source"]), *(row[key] for key in keys)) for row in overview.busiest(LISTED))
    yield _table(("source", "tracks", "crossings", "visits", "most at once"), rows)


def _site(tally: Tally, views: maps.Views) -> Iterator[_Html]:
    yield _tag("h2", "The whole site")
    yield _tag("p", "The cameras share their ids, so here everybody counts once, however many cameras saw them.")
    yield from _sums(tally)
    if tally.rows["tracks"]:
        yield _plans(tally, views)
        yield _tag("div", *_charts(tally), class_="charts")


def _source(tally: Tally, still: Still, with_totals: bool) -> Iterator[_Html]:
    result = tally.result
    if still.image is not None:
        result.size = still.image.shape[:2]
    yield _tag("h2", result.name)
    if when := _when(tally):
        yield _tag("p", when)
    if with_totals:
        yield from _sums(tally)
    if still.remark:
        yield _tag("p", still.remark[0].upper() + still.remark[1:])
    yield _tag(
        "div",
        _map(tally, maps.path_map(tally, still.image), "Paths", "Each track has a colour of its own."),
        _map(tally, maps.heat_map(tally, still.image), "Heat map", "Most time was spent where it is yellow."),
        class_="maps",
    )
    if tally.regions.lines.keys() - tally.regions.directions.keys():
        yield _tag("p", "Right and left are those of somebody who stands on a line's dot and looks along it.")
    if ways := [f'"{words[0]}" at {line}' for line, words in tally.regions.directions.items()]:
        yield _tag("p", f"The arrow shows the direction {', '.join(ways)}.")
    choice = _tag("label", "Pick ", _tag("select", *(_tag("option", text, value=key) for key, text in _PICKS.items())))
    line = _tag("p", choice, " ", _tag("output"), " ", _tag("button", "Clear", type="button", hidden=""))
    yield _tag("div", line, _tag("ol", hidden=""), _tag("pre", hidden=""), class_="picked", data_source=result.name)
    if not tally.rows["tracks"]:
        yield _tag("p", "This source has no tracks.")
        return
    yield _tag("div", *_charts(tally), class_="charts")
    yield _plans(tally, {result.name: (result.ground, result.size)} if result.ground else {})


def _plans(tally: Tally, views: maps.Views) -> _Html:
    if tally.places is None or not np.isfinite(tally.places).all(1).any():
        return _Html()
    seen = ((f"seen by {name}", colour) for name, colour in maps.view_colours(views).items())
    paths, heat = (maps.plan(tally, views, heat) for heat in (False, True))
    return _tag("div", _chart(paths, "Plan", seen), _chart(heat, "Heat map on the plan"), class_="maps plans")


def _when(tally: Tally) -> str:
    """Say which time a source covers, where its clock is from, and when it has no data."""
    timeline = tally.timeline

    def span(start: float, end: float) -> str:
        if not timeline.has_clock:
            return f"from {in_words(start)} to {in_words(end)}"
        first, last = (local_time(moment, timeline.zone) for moment in (start, end))
        if (first.date(), first.utcoffset()) == (last.date(), last.utcoffset()):
            return f"on {first:%Y-%m-%d} from {first:%H:%M:%S} to {last:%H:%M:%S %Z}"
        return f"from {first:%Y-%m-%d %H:%M:%S %Z} to {last:%Y-%m-%d %H:%M:%S %Z}"

    sentences = []
    if timeline.has_clock and len(timeline.coverage):
        origin = _CLOCKS.get(tally.result.clock_origin or "", tally.result.clock_origin)
        sentences.append(f"It runs {span(*timeline.coverage.ravel()[[0, -1]])}, by {origin}.")
    if gaps := timeline.gaps.tolist():
        more = f", and in {len(gaps) - _MOST_GAPS:,} more stretches" * (len(gaps) > _MOST_GAPS)
        sentences.append(f"There is no data {', '.join(span(*gap) for gap in gaps[:_MOST_GAPS])}{more}.")
    return " ".join(sentences)


def _charts(tally: Tally) -> list[_Html]:
    series = [("in view", charts.EVERYBODY), *maps.zone_colours(tally).items()]
    absent = [("no data", charts.NO_DATA)] * bool(len(tally.timeline.gaps))
    figures = [
        _chart(charts.presence_chart(tally), "Present over time", [*series, *absent]),
        _chart(charts.duration_chart(tally), "Time spent", series),
    ]
    if tally.regions.lines:
        keys = [*charts.direction_colours(tally).items(), *absent]
        figures.append(_chart(charts.crossing_chart(tally), "Crossings", keys))
    if len(charts.speeds_of(tally)):
        figures.append(_chart(charts.speed_chart(tally), "Speeds"))
    return figures


def _image(picture: maps.Picture, description: str) -> _Html:
    return _tag(
        "img", alt=description, src=f"data:image/{picture.kind};base64,{base64.b64encode(picture.content).decode()}"
    )


def _map(tally: Tally, picture: maps.Picture, title: str, legend: str) -> _Html:
    assert picture.extent is not None
    low, high = np.reshape(picture.extent, (2, 2))
    places = [(name, own, tally.regions.lines[name][0]) for name, own in maps.line_colours(tally).items()]
    for name, colour in maps.zone_colours(tally).items():
        corners = tally.regions.zones[name]
        places.append((name, colour, corners[corners[:, 1] == corners[:, 1].min()].mean(0)))
    labels = []
    for name, colour, point in places:
        x, y = (100 * (point - low) / (high - low)).clip((10, 6), 92)
        labels.append(_tag("span", name, class_="label", style=f"left:{x:.2f}%;top:{y:.2f}%;background:{colour}"))
    extent, digits = " ".join(f"{edge:.8g}" for edge in picture.extent), 3 * tally.result.is_relative
    surface = _tag("div", _image(picture, title), *labels, class_="map", data_extent=extent, data_digits=digits)
    return _tag("figure", _tag("figcaption", _tag("b", title), " ", legend), surface)


def _chart(picture: maps.Picture, title: str, series: Iterable[tuple[str, str]] = ()) -> _Html:
    keys = (_tag("span", name, class_="key", style=f"border-color:{colour}") for name, colour in series)
    return _tag("figure", _tag("figcaption", _tag("b", title), *keys), _image(picture, title))

"""`count_tracks`, and the pass over all results that it shares with `mpt count`."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pyarrow as pa

from mpt_torch.analytics.finding import Entry, find_results, find_site_tracks, with_videos
from mpt_torch.analytics.overview import Overview
from mpt_torch.analytics.results import WHOLE_SITE, load_result, load_site_tracks
from mpt_torch.analytics.stills import Hiding
from mpt_torch.analytics.tables import COLUMNS, Rows, arrow_table, csv_tables, readable
from mpt_torch.analytics.tally import Rules, Tally
from mpt_torch.sites.events.sightings import MARGIN, Anchor
from mpt_torch.sites.regions import Regions, named_points
from mpt_torch.sites.site_file import Camera, Site, read_site
from mpt_torch.system.messages import explain
from mpt_torch.system.stages import stage

PICTURES = 8
Paths = str | os.PathLike | Sequence[str | os.PathLike]
_ORIGINS = 100


def count_tracks(
    results: Paths | Mapping[str, pa.Table],
    output: str | os.PathLike | None = None,
    *,
    lines: Mapping[str, Any] | None = None,
    zones: Mapping[str, Any] | None = None,
    regions: str | os.PathLike | None = None,
    videos: Paths = (),
    frame_rate: float | None = None,
    interval: float | None = None,
    anchor: Anchor = "feet",
    margin: float = MARGIN,
    pictures: int = PICTURES,
    return_tables: bool = True,
    site: str | os.PathLike | None = None,
    blur: bool = False,
    detector: Any = None,
    detector_weights: str | os.PathLike | None = None,
) -> dict[str, pa.Table]:
    """Count tracks, their crossings of lines and their visits to zones, as `mpt count` does.

    Args:
        results: Result files in any format, folders of them, or the tables that `track_files` returns.
        output: A folder for the CSV files and `report.html`. Without one, nothing is written.
        lines: Segments by name, each as x1, y1, x2, y2 in the pixels of the boxes.
        zones: Polygons by name, each as x1, y1, x2, y2, x3, y3, ... or as a list of points.
        regions: The earlier name of `site`.
        videos: What was tracked, for the frame rate and the report's pictures. Results of `mpt track` remember it.
        frame_rate: Frames a second. It overrules the times that results and videos state.
        interval: The length of the intervals that have totals: 60 seconds, or 1,000 frames where no time is known.
        anchor: The place of a track: `"feet"`, the middle of its box's bottom edge, or `"centre"`.
        margin: How far a track must get from a line or a zone before it can count again, as a share of its box's size.
        pictures: How many sources get maps and charts in the report. Those with the most tracks are chosen.
        return_tables: With False the rows go only to `output`, so that memory stays flat over a large archive.
        site: A site file, for its lines and zones, its time zone, and its sources' starts and grounds.
        blur: Hide everybody who is detected in the report's pictures.
        detector, detector_weights: What finds them, as for `track_files`; by default what the results were made with.

    Returns:
        The tables `tracks`, `crossings`, `visits`, `totals`, `intervals`, `sources`, `occupancy`, `hours`, `days`,
        `gaps` and `site`. A result that cannot be read gives a warning, and has its `error` in `sources`.

    Raises:
        ValueError: An argument is wrong, or none of the results can be read.

    Example:
        >>> counts = count_tracks("results", lines={"door": (320, 0, 320, 360)})
        >>> for crossing in counts["crossings"].to_pylist():
        ...     print(crossing["id"], crossing["time"], crossing["direction"])
    """
    if output is None and not return_tables:
        raise ValueError("with return_tables=False, name an output folder")
    parts = {name: [arrow_table(name, [])] for name in COLUMNS if return_tables}

    def keep(rows: Rows) -> None:
        for name in parts.keys() & rows.keys():
            parts[name].append(arrow_table(name, rows[name]))

    if site is not None and regions is not None:
        raise ValueError("`regions` is the earlier name of `site`; give only one of them")
    plan, rules = (
        chosen_site(lines, zones, regions if site is None else site),
        Rules(anchor, margin, interval, frame_rate),
    )
    hiding = Hiding(blur, {"detector": detector, "detector_weights": detector_weights})
    count_results(results, None if output is None else Path(output), plan, rules, videos, pictures, keep, hiding)
    return {name: pa.concat_tables(tables).combine_chunks() for name, tables in parts.items()}


def chosen_site(
    lines: Mapping[str, Any] | None, zones: Mapping[str, Any] | None, file: str | os.PathLike | None
) -> Site:
    """Read a site file, and add `lines` and `zones` for every source."""
    site = Site() if file is None else read_site(file)
    if file is not None and not (
        site.sources or site.common.regions or site.timezone or site.track or site.common.ignore
    ):
        raise ValueError(f"{file}: it holds no line and no zone, nor anything else")
    given = Camera(regions=Regions(named_points("line", lines), named_points("zone", zones)))
    return replace(site, common=site.common | given)


def count_results(
    results: Paths | Mapping[str, pa.Table],
    output: Path | None,
    site: Site,
    rules: Rules,
    videos: Paths = (),
    pictures: int = PICTURES,
    keep: Callable[[Rows], None] | None = None,
    hiding: Hiding | None = None,
) -> Overview:
    """Count one source at a time. Its rows go to the files in `output` and to `keep`, and are then dropped."""
    if pictures < 0:
        raise ValueError(f"pictures must be 0 or more, not {pictures}")
    entries, origins = _entries(results)
    if videos:
        entries = with_videos(entries, _paths(videos))
    if output:
        _refuse_inputs(entries, output)
    _warn_of_unused(site, [entry.camera or entry.name for entry in entries])
    site_tracks = None if isinstance(results, Mapping) else find_site_tracks(_paths(results))
    with closing(Overview(pictures if output else 0, site_tracks is not None)) as overview:
        with ExitStack() as stack:
            sinks = [stack.enter_context(csv_tables(output, origins))] if output else []
            progress = stack.enter_context(stage("counting"))
            for done, entry in enumerate(entries, 1):
                rows = _count(entry, site, rules, overview)
                for sink in (*sinks, *filter(None, [keep])):
                    sink(rows)
                progress(done, len(entries))
            if not overview.sources:  # earlier counts stay as they are
                others = f" (and {overview.failed - 1} more cannot be counted)" * (overview.failed > 1)
                raise ValueError(overview.failures[0] + others)
            rows = _count_site(site_tracks, rules, overview) if site_tracks else {}
            for sink in (*sinks, *filter(None, [keep])):
                sink(rows)
        if output:
            from mpt_torch.analytics.report import write_report  # matplotlib takes a second to load

            hiding = hiding or Hiding()
            with stage("drawing the report"):
                write_report(output / "report.html", origins, overview, hiding.with_site(site))
    for note in overview.notes():
        warnings.warn(note, stacklevel=3)
    return overview


def _count(entry: Entry, site: Site, rules: Rules, overview: Overview) -> Rows:
    try:
        result = load_result(entry, site, rules.frame_rate)
        tally = Tally(result, site.regions.of(entry.camera or entry.name), rules)
    except (ValueError, OSError) as error:
        overview.fail(entry.name, reason := readable(explain(error)))
        return {"sources": [{"source": entry.name, "error": reason}]}
    overview.add(entry, tally)
    return tally.rows


def _count_site(path: Path, rules: Rules, overview: Overview) -> Rows:
    """Count the site's own tracks. They stay out of the cameras' tables, whose sums they would spoil."""
    try:
        result = load_site_tracks(path, overview.timeline, overview.class_names)
    except (ValueError, OSError) as error:
        overview.fail(WHOLE_SITE, readable(explain(error)))
        return {}
    overview.site = tally = Tally(result, Regions(), Rules("centre", interval=rules.interval))
    return {"site": tally.rows["tracks"], "occupancy": tally.rows["occupancy"]}


def _paths(given: Paths) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else [Path(path) for path in given]


def _entries(results: Paths | Mapping[str, pa.Table]) -> tuple[list[Entry], list[str]]:
    """And the origins of their counts: only a count of the same results replaces this one."""
    if isinstance(results, pa.Table):
        raise ValueError("a table needs the name of its source, as in {'cam': table}")
    if isinstance(results, Mapping):
        entries, inputs = [Entry(readable(str(name)), table) for name, table in results.items()], list(results)
    else:
        paths = _paths(results)
        entries, inputs = find_results(paths) if paths else [], [str(path.resolve()) for path in paths[:_ORIGINS]]
    if not entries:
        raise ValueError("there are no results to count")
    return entries, [f"count {name}" for name in inputs[:_ORIGINS]]


def _refuse_inputs(entries: Iterable[Entry], output: Path) -> None:
    targets = {(output / f"{name}.csv").resolve() for name in COLUMNS}
    for entry in entries:
        for path in entry.files:
            if path.suffix == ".csv" and path.resolve() in targets:
                raise ValueError(f"{path} is an input, and would be overwritten; choose another output folder")


def _warn_of_unused(site: Site, names: list[str]) -> None:
    """A misspelt source would otherwise go without its lines, in silence."""
    used = {key for name in names for key in site.regions.keys_for(name)}
    if unused := [key for key, one in site.sources.items() if key not in used and (one.regions or one.ground)]:
        more = f" and {len(unused) - 1} more" * (len(unused) > 1)
        guess = "".join(f"; did you mean {name!r}?" for name in get_close_matches(unused[0], set(names) - used, 1))
        warnings.warn(
            f"there are lines, zones or a ground for {unused[0]!r}{more}, but no such result{guess}", stacklevel=4
        )

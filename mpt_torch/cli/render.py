"""`mpt render`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Exit, Option

from mpt_torch.cli.count import AnchorOption, Blur, Detector, DetectorWeights, Lines, SiteFile, Zones

if TYPE_CHECKING:
    from mpt_torch.io.sources.discovery import Source
    from mpt_torch.io.video.frames import Span
    from mpt_torch.sites.site_file import Site


def command(
    sources: Annotated[
        list[Path] | None,
        Argument(help="What was given to `mpt track`, which its results also remember, then the folder of results."),
    ] = None,
    results: Annotated[Path | None, Option("--results", "-r", help="The results, if not the last argument.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Folder for the videos.", show_default="the results' folder")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Begin here: seconds, or H:MM:SS.", show_default="as it was tracked")
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Stop here.", show_default="as it was tracked")] = None,
    skip_damaged: Annotated[
        bool, Option("--skip-damaged", help="Draw what can be decoded of a damaged video.")
    ] = False,
    cmc: Annotated[
        Literal["auto", "none"],
        Option(help="Find the camera's motion, for trails to follow. A fixed camera needs none."),
    ] = "auto",
    site: SiteFile = None,
    line: Lines = None,
    zone: Zones = None,
    anchor: AnchorOption = "feet",
    blur: Blur = False,
    detector: Detector = None,
    detector_weights: DetectorWeights = None,
) -> None:
    """Draw results on their videos, with lines, zones and running counts, and write OUTPUT/<name>.mp4 for each."""
    from mpt_torch.analytics.counting import chosen_site
    from mpt_torch.archive.records import origins_of
    from mpt_torch.archive.rendering import render_result
    from mpt_torch.io.tables.results import find_result
    from mpt_torch.sites.regions import parse_options
    from mpt_torch.system.messages import explain, why_missing
    from mpt_torch.system.replacing import replacing
    from mpt_torch.system.stages import stage

    plan = chosen_site(parse_options("line", line or []), parse_options("zone", zone or []), site)
    options: dict[str, Any] = {"span": _span(start, end), "skip_damaged": skip_damaged, "find_motion": cmc == "auto"}
    options |= {"anchor": anchor, "blur": blur or plan.track.get("blur", False)}
    options["detector"] = {"detector": detector, "detector_weights": detector_weights}
    sources = list(sources or [])
    if (results := results or (sources.pop() if sources else None)) is None:
        raise ValueError("name the sources and then their results: mpt render SOURCE... RESULTS")
    if not results.exists():
        raise FileNotFoundError(why_missing(results))
    found = _sources(sources, results)
    if not results.is_dir() and len(found) > 1:
        raise ValueError(f"{results} is one file, but there are {len(found)} sources; name the folder of results")
    folder = output or (results if results.is_dir() else results.parent)
    inputs = {path.resolve() for source in found for path in (source.frames, *source.pieces) if path}
    failures = 0
    for source in found:
        one_file = len(found) == 1 and folder.suffix.lower() == ".mp4" and not folder.is_dir()
        target = folder if one_file else folder / f"{source.name}.mp4"
        try:
            if source.error:
                raise ValueError(source.error)
            if target.resolve() in inputs:
                raise ValueError(f"{target} is an input, and would be overwritten; choose another folder with -o")
            if (result := find_result(results, source.name) if results.is_dir() else results) is None:
                raise ValueError(f"{results} holds no result for it")
            with replacing(target, *origins_of(source)) as partial, stage(f"drawing {target.name}") as progress:
                render_result(
                    source, result, partial, progress=progress, regions=plan.regions.of(source.name), **options
                )
            print(target)
        except (ValueError, OSError) as error:
            print(f"error: {source.name}: {explain(error)}", file=sys.stderr)
            failures += 1
    if not sources and len(found) > 1:
        _draw_plan(results, folder, plan, found)
    if failures:
        raise Exit(1)


def _sources(given: list[Path], results: Path) -> list["Source"]:
    """Find the sources that are named, or else those that the results remember. A recording is named by its folder."""
    from mpt_torch.archive.records import provenance_of
    from mpt_torch.archive.showing import recorded_source
    from mpt_torch.io.sources.discovery import find_sources
    from mpt_torch.io.tables.results import SUFFIXES
    from mpt_torch.system.listing import children

    wanted, recorded, taken = {path.resolve() for path in given if path.is_dir()}, {}, set()
    files = children(results, set(SUFFIXES.values())) if results.is_dir() else [results]
    for path in files if wanted or not given else ():
        if record := provenance_of(path):
            folder = Path(record.recording.folder).resolve() if record.recording else None
            if not given or folder in wanted:
                recorded[path.stem] = recorded_source(record, path.stem)
                taken.add(folder)
    if not given and not recorded:
        raise ValueError("name the sources and then their results: mpt render SOURCE... RESULTS")
    others = [path for path in given if path.resolve() not in taken]
    return [*recorded.values(), *(find_sources(others) if others else ())]


def _draw_plan(results: Path, folder: Path, site: "Site", sources: list["Source"]) -> None:
    """Draw the site's own tracks from above, if its cameras share their ids."""
    from mpt_torch.sites.plan import PLAN_VIDEO, render_plan
    from mpt_torch.sites.site_tracks import SITE_TRACKS, read_site_tracks
    from mpt_torch.system.replacing import replacing

    if (tracks := results / SITE_TRACKS).is_file():
        grounds = [(source, site.camera(source.name).ground) for source in sources]
        cameras = {source.name: (ground.homography, source.size) for source, ground in grounds if ground}
        with replacing(target := folder / PLAN_VIDEO, str(tracks.resolve())) as partial:
            render_plan(partial, read_site_tracks(tracks), cameras, site.timezone)
        print(target)


def _span(start: str | None, end: str | None) -> "Span | None":
    if start is None and end is None:
        return None
    from mpt_torch.io.video.frames import Span
    from mpt_torch.system.quantities import parse_time

    span = Span(parse_time(start, "--start") or 0.0, parse_time(end, "--end"))
    if span.end is not None and span.end <= span.start:
        raise ValueError(f"--end {end} is not after --start {start or 0}")
    return span

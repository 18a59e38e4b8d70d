"""`mpt render`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Exit, Option

if TYPE_CHECKING:
    from mpt_torch.io.video.frames import Span


def command(
    sources: Annotated[list[Path], Argument(help="What was given to `mpt track`, then the folder of its results.")],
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
) -> None:
    """Draw results on their videos, and write OUTPUT/<name>.mp4 for each."""
    from mpt_torch.archive.records import origins_of
    from mpt_torch.archive.rendering import render_result
    from mpt_torch.io.sources.discovery import find_sources
    from mpt_torch.io.tables.results import find_result
    from mpt_torch.system.messages import explain, why_missing
    from mpt_torch.system.replacing import replacing
    from mpt_torch.system.stages import stage

    options: dict[str, Any] = {"span": _span(start, end), "skip_damaged": skip_damaged, "find_motion": cmc == "auto"}
    if results is None:
        *sources, results = sources
    if not sources:
        raise ValueError("name the sources and then their results: mpt render SOURCE... RESULTS")
    if not results.exists():
        raise FileNotFoundError(why_missing(results))
    found = find_sources(sources)
    if not results.is_dir() and len(found) > 1:
        raise ValueError(f"{results} is one file, but there are {len(found)} sources; name the folder of results")
    folder = output or (results if results.is_dir() else results.parent)
    inputs = {source.frames.resolve() for source in found if source.frames}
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
                render_result(source, result, partial, progress=progress, **options)
            print(target)
        except (ValueError, OSError) as error:
            print(f"error: {source.name}: {explain(error)}", file=sys.stderr)
            failures += 1
    if failures:
        raise Exit(1)


def _span(start: str | None, end: str | None) -> "Span | None":
    if start is None and end is None:
        return None
    from mpt_torch.io.video.frames import Span
    from mpt_torch.system.quantities import parse_time

    span = Span(parse_time(start, "--start") or 0.0, parse_time(end, "--end"))
    if span.end is not None and span.end <= span.start:
        raise ValueError(f"--end {end} is not after --start {start or 0}")
    return span

"""`mpt render`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option


def command(
    sources: Annotated[list[Path], Argument(help="What was given to `mpt track`, then the folder of its results.")],
    results: Annotated[Path | None, Option("--results", "-r", help="The results, if not the last argument.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Folder for the videos.", show_default="the results' folder")
    ] = None,
) -> None:
    """Draw results on their videos, and write OUTPUT/<name>.mp4 for each."""
    from mpt_torch.io.rendering import render_source
    from mpt_torch.io.sources.discovery import find_sources
    from mpt_torch.io.tables.mot import read_tracks
    from mpt_torch.io.tables.results import find_result

    if results is None:
        *sources, results = sources
    if not sources:
        raise ValueError("name the sources and then their results: mpt render SOURCE... RESULTS")
    if not results.exists():
        raise FileNotFoundError(f"{results} does not exist")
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
            render_source(source, read_tracks(result), target)
            print(target)
        except (ValueError, OSError) as error:
            print(f"error: {source.name}: {error}", file=sys.stderr)
            failures += 1
    if failures:
        raise Exit(1)

"""`mpt count`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

from mpt_torch.cli.report import print_table

_MOST_ROWS = 30
# `mpt render` has these too.
Lines = Annotated[
    list[str] | None, Option(metavar="NAME=X1,Y1,X2,Y2", help="Count crossings of this segment. Repeatable.")
]
Zones = Annotated[
    list[str] | None, Option(metavar="NAME=X1,Y1,X2,Y2,X3,Y3,...", help="Count visits to this polygon. Repeatable.")
]
SiteFile = Annotated[
    Path | None,
    Option("--site", "--regions", metavar="FILE", help="A site file: lines, zones, the time zone and the ground."),
]
AnchorOption = Annotated[
    Literal["feet", "centre"], Option(help="A track's place: the middle of its box's bottom edge, or its centre.")
]
Blur = Annotated[bool, Option("--blur", help="Hide everybody who is detected, tracked or not.")]
Detector = Annotated[
    str | None, Option(metavar="NAME", help="What finds them for --blur.", show_default="as `mpt track` recorded it")
]
DetectorWeights = Annotated[Path | None, Option(help="That detector's weights, or an ONNX model.")]


def command(
    results: Annotated[
        list[Path], Argument(help="Result files in any format, folders of them, or that of `mpt serve`.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="Folder for the tables and report.html.")] = Path(
        "out/counts"
    ),
    line: Lines = None,
    zone: Zones = None,
    site: SiteFile = None,
    videos: Annotated[
        list[Path] | None,
        Option(help="What was tracked, for times and pictures. Repeatable.", show_default="as `mpt track` recorded it"),
    ] = None,
    frame_rate: Annotated[float | None, Option(help="Frames a second. It overrules all other times.")] = None,
    interval: Annotated[
        float | None,
        Option(help="Seconds for each total over time, or frames where no time is known.", show_default="60 or 1000"),
    ] = None,
    anchor: AnchorOption = "feet",
    margin: Annotated[
        float, Option(help="How far a track must get from a line or zone to count again, as a share of its box's size.")
    ] = 0.25,
    pictures: Annotated[int, Option(min=0, help="How many of the busiest sources get pictures in the report.")] = 8,
    blur: Blur = False,
    detector: Detector = None,
    detector_weights: DetectorWeights = None,
) -> None:
    """Count tracks, crossings of lines and visits to zones.

    Example: mpt count results -o counts --line door=320,0,320,360 --zone till=0,200,200,200,200,360,0,360
    """
    from mpt_torch.analytics.counting import chosen_site, count_results
    from mpt_torch.analytics.stills import Hiding
    from mpt_torch.analytics.tally import Rules
    from mpt_torch.sites.regions import parse_options

    plan = chosen_site(parse_options("line", line or []), parse_options("zone", zone or []), site)
    rules = Rules(anchor, margin, interval, frame_rate)
    hiding = Hiding(blur, {"detector": detector, "detector_weights": detector_weights})
    overview = count_results(results, output, plan, rules, videos or [], pictures, hiding=hiding)
    rows: dict[str, dict[str, float | str]] = {}
    if overview.site:
        rows["tracks on the whole site, each once"] = {"count": len(overview.site.rows["tracks"]), "mean time": ""}
    for (what, name, label, direction), total in overview.totals.items():
        words = {
            "tracks": "tracks",
            "crossings": f"crossings of {name!r}{' to the' if direction in ('left', 'right') else ':'} {direction}",
            "visits": f"visits to {name!r}",
        }
        rows[f"{label}: " * overview.has_classes + words[what]] = {"count": total.count, "mean time": total.mean()}
    heading = f"{overview.sources} source{'s' * (overview.sources != 1)}"
    print_table(heading, dict(list(rows.items())[:_MOST_ROWS]) or {"tracks": {"count": 0}})
    if len(rows) > _MOST_ROWS:
        print(f"and {len(rows) - _MOST_ROWS} more rows")
    print(f"Open {output / 'report.html'}. The tables are beside it.")
    if overview.failed:
        raise Exit(1)

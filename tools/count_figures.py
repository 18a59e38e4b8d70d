"""The figures of docs/results/counting.md: counts from a result against counts from its sequence's ground truth.

python tools/count_figures.py SEQUENCE RESULT [--margin M]

So that no line is picked for its figures, they form a grid: seven run down the picture and five across it. The zones
are the twelve cells of a grid of four by three.
"""

import argparse
from collections import defaultdict
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpt_torch.analytics.counting import count_tracks
from mpt_torch.cli.report import print_table
from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.sites.events.sightings import MARGIN

SAME_MOMENT = 1.0  # seconds between two crossings that are taken for the same one


def grid(height: int, width: int) -> dict[str, dict]:
    lines = {f"x={x:g}": (x, 0, x, height) for x in np.linspace(0, width, 9)[1:-1]}
    lines |= {f"y={y:g}": (0, y, width, y) for y in np.linspace(0, height, 7)[1:-1]}
    cells = product(pairwise(np.linspace(0, width, 5)), pairwise(np.linspace(0, height, 4)))
    zones = {f"{x1:g},{y1:g}": (x1, y1, x2, y1, x2, y2, x1, y2) for (x1, x2), (y1, y2) in cells}
    return {"lines": lines, "zones": zones}


def grouped(table: pa.Table, value: str, *keys: str) -> dict[tuple, list[float]]:
    groups = defaultdict(list)
    for row in table.to_pylist():
        groups[tuple(row[key] for key in keys)].append(row[value])
    return groups


def matched(true: list[float], found: list[float]) -> int:
    """The most pairs that two lists of times can form."""
    waiting, pairs = sorted(found, reverse=True), 0
    for time in sorted(true):
        while waiting and waiting[-1] < time - SAME_MOMENT:
            waiting.pop()
        if waiting and waiting[-1] <= time + SAME_MOMENT:
            waiting.pop()
            pairs += 1
    return pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("result", type=Path)
    parser.add_argument("--margin", type=float, default=MARGIN, help="for the result; the truth keeps the default")
    options = parser.parse_args()
    source = read_sequence(options.sequence)
    if not source.size or not source.frame_rate:
        parser.error("the sequence's seqinfo.ini must give its size and its frame rate")
    regions = grid(*source.size)
    truth, ours = (
        count_tracks(path, lines=regions["lines"], zones=regions["zones"], frame_rate=source.frame_rate, margin=margin)
        for path, margin in ((options.sequence / "gt/gt.txt", MARGIN), (options.result, options.margin))
    )
    crossings = [grouped(counts["crossings"], "time", "line", "direction") for counts in (truth, ours)]
    visits = [grouped(counts["visits"], "seconds", "zone") for counts in (truth, ours)]
    tracks = [grouped(counts["tracks"], "seconds") for counts in (truth, ours)]
    rows: dict[str, dict[str, float | str]] = {}
    for name, (true, found) in {
        "crossings": crossings,
        "visits": visits,
        "seconds in zones": visits,
        "tracks": tracks,
    }.items():
        sizes = np.array(
            [
                [sum(own) if "seconds" in name else len(own) for own in (true[key], found[key])]
                for key in {*true, *found}
            ]
        )
        rows[name] = {
            "truth": round(sizes[:, 0].sum()),
            "counted": round(sizes[:, 1].sum()),
            "error of the total, %": float(100 * (sizes[:, 1].sum() / sizes[:, 0].sum() - 1)),
            "error by line or zone, %": float(100 * np.abs(np.diff(sizes)).sum() / sizes[:, 0].sum()),
        }
    print_table(source.name, rows)
    pairs = sum(matched(times, crossings[1][key]) for key, times in crossings[0].items())
    print(f"{pairs} crossings are in both, at the same line, in the same direction and within {SAME_MOMENT:g} s.")


if __name__ == "__main__":
    main()

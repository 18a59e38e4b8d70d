"""Scoring ids that cameras share, by laying the cameras end to end as one sequence."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mpt_torch.archive.records import provenance_of
from mpt_torch.evaluation.own_labels import class_groups
from mpt_torch.evaluation.scoring import Scores, read_scored, score_named
from mpt_torch.evaluation.truth import CLASS, Named, find_truths, read_truth
from mpt_torch.io.tables.results import find_result
from mpt_torch.sites.site_file import Site
from mpt_torch.tracking.columns import Track

ACROSS_CAMERAS = "ACROSS CAMERAS"


def score_site(
    truth_root: Path, results: Path, site: Site | None, every: bool, benchmark: str | None = None, stride: int = 1
) -> Scores | None:
    """Score the results in a folder as one site, or give None if nothing asks for that.

    The cameras are those with a ground in `site`; or else `every` one; or else those that were tracked with shared ids.
    """
    truths = find_truths(truth_root)
    found = {name: path for name in truths if results.is_dir() and (path := find_result(results, name))}
    if site is not None:
        found = {name: path for name, path in found.items() if site.camera(name).ground is not None}
    elif not every:
        found = {name: path for name, path in found.items() if (record := provenance_of(path)) and record.shared_ids}
    if len(found) < 2:
        if site is not None or every:
            kind = "results of two or more sources" + (" that have a ground" if site is not None else "")
            raise ValueError(f"scoring across cameras needs the {kind}, but {results} has {len(found)}")
        return None
    true = {name: read_truth(truths[name]) for name in found}
    return score_across_cameras(true, {name: read_scored(path) for name, path in found.items()}, benchmark, stride)


def score_across_cameras(
    truths: Mapping[str, Named], results: Mapping[str, Named], benchmark: str | None = None, stride: int = 1
) -> Scores:
    """Score the cameras of `results` as one sequence, in which an id means the same object in every camera."""
    sides: tuple[list[Named], list[Named]] = ([], [])
    done = 0.0
    for name, result in results.items():
        frames = np.concatenate([named.rows[:, Track.FRAME] for named in (truths[name], result)])
        origin = frames.min(initial=1)
        for side, named, missing in zip(sides, (truths[name], result), (1, 0), strict=True):
            rows = np.pad(named.rows, ((0, 0), (0, CLASS + 1)), constant_values=missing)[:, : CLASS + 1]
            rows[:, Track.FRAME] += done + 1 - origin
            side.append(named._replace(rows=rows))
        done += ((frames.max(initial=1) - origin) // stride + 1) * stride  # so that the same frames are scored
    truth, tracks = (_in_a_row(side) for side in sides)
    true, found = {ACROSS_CAMERAS: truth}, {ACROSS_CAMERAS: tracks}
    return score_named(true, found, class_groups(true, found, benchmark), benchmark, stride)[ACROSS_CAMERAS]


def _in_a_row(parts: list[Named]) -> Named:
    names = {number: name for part in parts for number, name in part.class_names.items()}
    return Named(np.concatenate([part.rows for part in parts]), names)

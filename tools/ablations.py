"""Rerun the papers' ablations and put the figures into docs/results/ablations.md.

python tools/ablations.py $MPT_SHARED/data/MOT17-val [TABLE ...]
"""

import argparse
import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.scoring import COMBINED, Scores, score_tracks
from mpt_torch.io.tables import mot
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.tracking.presets import load_preset
from mpt_torch.tracking.settings import Settings

TABLES = Path(__file__).with_suffix(".yaml")
PAGE = Path(__file__).resolve().parents[1] / "docs/results/ablations.md"
TIME_TABLE = "sr-4"
# SR-Tracker's Table 4, in seconds, and the frame rate of its detector.
PAPER_TIMES = {"bytetrack": (91.7, 62.3, 61.5, 48.3, 37.3), "sr-tracker": (45.1, 31.9, 31.6, 22.2, 19.0)}
LEVELS = (66, 65, 64, 63, 62)
DETECTOR_RATE = 29.6


@dataclass(frozen=True)
class Run:
    """One tracker on one choice of the data."""

    settings: Settings
    data: str
    cmc: bool
    stride: int

    @classmethod
    def of(cls, preset: str, data: str = "all", cmc: bool = True, stride: int = 1, **changes: Any) -> "Run":
        return cls(load_preset(preset).changed({"post": "none", **changes}), data, cmc, stride)

    @property
    def key(self) -> str:
        return hashlib.sha256(repr((self.data, self.cmc, self.stride, self.settings.model_dump())).encode()).hexdigest()


class Bench:
    """Scores runs on the sequences under `root`, each only once."""

    def __init__(self, root: Path, notes: Path | None) -> None:
        self.folders = {file.parents[1].name: file.parents[1] for file in sorted(root.glob("*/gt/gt.txt"))}
        if not self.folders:
            raise SystemExit(f"{root} holds no sequence folder with gt/gt.txt")
        self.truths = {name: mot.read_tracks(folder / "gt/gt.txt") for name, folder in self.folders.items()}
        self.rows = {name: mot.read_detections(folder / "det/det.txt") for name, folder in self.folders.items()}
        self.notes = notes
        self._truth = cache(lambda name, stride: Truth(name, self.truths[name], stride=stride))
        self.known: dict[str, Scores] = json.loads(notes.read_text()) if notes and notes.exists() else {}

    def scores(self, runs: Sequence[Run], measures: Sequence[str] = ("HOTA",)) -> list[Scores]:
        """Runs that differ only in numbers are tracked as one batch."""
        batches: dict[str, dict[str, Run]] = {}
        for run in runs:
            if not set(measures) <= set(self.known.get(run.key, ())):
                batches.setdefault(repr((run.settings.structure(), run.stride, run.data)), {})[run.key] = run
        for batch in batches.values():
            self._measure(list(batch.values()), hota_only=set(measures) == {"HOTA"})
            if self.notes:
                self.notes.write_text(json.dumps(self.known))
        return [self.known[run.key] for run in runs]

    def _clips(self, run: Run) -> list[Clip]:
        clips = []
        for name, folder in self.folders.items():
            clip = Clip(self.rows[name], warps=mot.read_warps(folder / "cmc.txt") if run.cmc else None, name=name)
            if run.data == "pair" and (file := folder / "det/embeddings.npy").exists():
                clip.embeddings = mot.read_embeddings(file)
            if run.data == "all" or clip.embeddings is not None:
                clips.append(clip)
        return clips

    def _measure(self, runs: Sequence[Run], hota_only: bool) -> None:
        plans = [[plan_clip(clip, run.settings, run.stride) for clip in self._clips(run)] for run in runs]
        start = time.process_time()
        tracked = iter(run_plans([plan for own in plans for plan in own], compile=False))
        seconds = (time.process_time() - start) / len(runs)
        for run, own in zip(runs, plans, strict=True):
            post = parse_post(run.settings.post)
            results = {plan.clip.name: np.asarray(finish(plan, next(tracked), post, run.stride)) for plan in own}
            if hota_only:  # the same figure as TrackEval's, far sooner
                counts = [self._truth(name, run.stride).count(rows) for name, rows in results.items()]
                scores = {"HOTA": float(hota(np.sum(counts, 0)))}
            else:
                scores = score_tracks(self.truths, results, stride=run.stride)[COMBINED]
            self.known[run.key] = {**scores, "seconds": seconds, "frames": sum(plan.steps for plan in own)}


def candidates(changes: Mapping[str, Any]) -> list[tuple[str, Run]]:
    """The runs of a row, one for each choice among its lists, with that choice in words."""
    searched = {name: values for name, values in changes.items() if isinstance(values, list)}
    choices = [dict(zip(searched, values, strict=True)) for values in product(*searched.values())]
    return [(", ".join(map(str, choice.values())), Run.of(**{**changes, **choice})) for choice in choices]


def _markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *lines])


def ablation(bench: Bench, table: Mapping[str, Any]) -> str:
    """A table with the paper's figure beside the best of each row's runs."""
    measures = table.get("measures", ["HOTA"])
    rows = [candidates({**table["base"], **changes}) for _, _, changes in table["rows"]]
    bench.scores([run for row in rows for _, run in row], measures)
    searched = any(len(row) > 1 for row in rows)
    lines = []
    for (label, paper, _), row in zip(table["rows"], rows, strict=True):
        limit, run = max(row, key=lambda candidate: bench.known[candidate[1].key][measures[0]])
        ours = [bench.known[run.key][measure] for measure in measures]
        figures = [str(figure) if isinstance(figure, int) else f"{figure:.1f}" for figure in ours]
        lines.append([label, "" if paper is None else f"{paper:.1f}", *figures, *[limit] * searched])
    return _markdown(["", f"published {measures[0]}", *measures, *["best limit"] * searched], lines)


def time_at_hota(curve: Sequence[tuple[float, float]], level: float) -> float | None:
    """The least time among the points (time, HOTA) of `curve` that reach `level`."""
    return min((seconds for seconds, hota in curve if hota >= level), default=None)


def time_table(bench: Bench, detector_rate: float) -> str:
    """Time@HOTA over strides 1 to 9: the detector at `detector_rate` frames a second, and the tracker as measured."""
    lines = []
    for preset, published in PAPER_TIMES.items():
        scores = bench.scores([Run.of(preset, cmc=False, stride=stride) for stride in range(1, 10)])
        curve = [(run["frames"] / detector_rate + run["seconds"], run["HOTA"]) for run in scores]
        times = [time_at_hota(curve, level) for level in LEVELS]
        lines.append([f"`{preset}`, published", *(f"{seconds:.0f}" for seconds in published)])
        lines.append([f"`{preset}`", *("never" if seconds is None else f"{seconds:.0f}" for seconds in times)])
    return _markdown(["seconds", *(f"Time@{level}" for level in LEVELS)], lines)


def with_table(page: str, name: str, table: str) -> str:
    """`page` with `table` in place of the one after the comment that holds its `name`."""
    mark = f"<!-- {name} -->\n"
    return re.sub(re.escape(mark) + r"(\|.*\n)*", lambda _: mark + table, page)


def main() -> None:
    tables = yaml.safe_load(TABLES.read_text())
    names = [*tables, TIME_TABLE]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the MOT17-val folder")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"by default all: {', '.join(names)}")
    parser.add_argument("--notes", type=Path, help="a JSON file of finished runs, to go on after an interruption")
    parser.add_argument("--detector-rate", type=float, default=DETECTOR_RATE, help="frames a second, for Time@HOTA")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.tables if name not in names]:
        parser.error(f"unknown table {unknown[0]!r}; the tables are {', '.join(names)}")
    bench = Bench(arguments.data, arguments.notes)
    for name in arguments.tables or names:
        table = time_table(bench, arguments.detector_rate) if name == TIME_TABLE else ablation(bench, tables[name])
        print(f"{name}\n{table}", flush=True)
        PAGE.write_text(with_table(PAGE.read_text(), name, table))


if __name__ == "__main__":
    main()

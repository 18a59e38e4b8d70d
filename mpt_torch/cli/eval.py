"""`mpt eval`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.options import Json
from mpt_torch.cli.report import print_table


def command(
    gt_root: Annotated[Path, Argument(help="A sequence folder with gt/gt.txt, or a folder of them.")],
    results_dir: Annotated[Path, Argument(help="A folder of <sequence>.txt, .csv, .parquet or .jsonl.")],
    as_json: Json = False,
    benchmark: Annotated[str | None, Option(help="MOT15, MOT17, MOT20 or DanceTrack.", show_default="guessed")] = None,
    stride: Annotated[int, Option(min=1, help="Score only frames 1, 1+N, ...")] = 1,
) -> None:
    """Score results against ground truth with TrackEval."""
    from mpt_torch.evaluation.scoring import COMBINED, score_folders

    scores = score_folders(gt_root, results_dir, benchmark, stride)
    if as_json:
        print(json.dumps({"combined": scores.pop(COMBINED), "sequences": scores}, indent=2))
    else:
        print_table("sequence", scores)

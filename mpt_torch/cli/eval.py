"""`mpt eval`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.options import Json
from mpt_torch.cli.report import print_table


def command(
    gt_root: Annotated[Path, Argument(help="A sequence folder with gt/gt.txt, a folder of them, or one file.")],
    results_dir: Annotated[Path, Argument(help="A folder of results named after the sequences, or one result.")],
    as_json: Json = False,
    benchmark: Annotated[str | None, Option(help="MOT15, MOT17, MOT20 or DanceTrack.", show_default="guessed")] = None,
    stride: Annotated[int, Option(min=1, help="Score only frames 1, 1+N, ...")] = 1,
    site: Annotated[
        Path | None, Option(help="A site file; its sources with a ground are also scored as one.", show_default=False)
    ] = None,
    shared_ids: Annotated[
        bool | None,
        Option(help="Also score the sequences as cameras that share ids.", show_default="those tracked so"),
    ] = None,
) -> None:
    """Score results against ground truth with TrackEval."""
    from mpt_torch.evaluation.across_cameras import ACROSS_CAMERAS, score_site
    from mpt_torch.evaluation.scoring import BY_CLASS, COMBINED, score_folders
    from mpt_torch.sites.site_file import read_site

    described = read_site(site) if site else None
    scores = score_folders(gt_root, results_dir, benchmark, stride)
    across = None
    if shared_ids is not False:
        across = score_site(gt_root, results_dir, described, bool(shared_ids), benchmark, stride)
    if as_json:
        classes = {key.removeprefix(BY_CLASS): scores.pop(key) for key in list(scores) if key.startswith(BY_CLASS)}
        report = {"combined": scores.pop(COMBINED), "sequences": scores}
        report |= {"across_cameras": across} if across else {}
        print(json.dumps(report | {"classes": classes} if classes else report, indent=2))
    else:
        print_table("sequence", scores | ({ACROSS_CAMERAS: across} if across else {}))

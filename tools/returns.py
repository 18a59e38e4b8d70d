"""Right and wrong returns: `python tools/returns.py SEQUENCE... [--truth FOLDER] [--sheet FILE.png]`.

The sequences need stored embeddings. A return is a joint in a track that is not there without `return_window`. It is
right if the ground truth has one id on both sides. Ground truth often gives a new id to somebody who re-enters, so
`--sheet` shows a crop from each side of every return, to judge the others by eye.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw

from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.cli.report import print_table
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import Labelled, Trials, load_labelled
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.offline.rows import BOX, FRAME, ID, SOURCE, by_track, new_track
from mpt_torch.ops.boxes import iou
from mpt_torch.tracking.configuration import config_of

WINDOW = 30.0
_SIDE = 20  # rows on each side of a joint that say who it is
_CROP = (48, 112)


def tracks_of(sequence: Labelled, post: list[str], window: float) -> np.ndarray:
    """The result of `default` with this `return_window`."""
    (plan,) = Trials([sequence], config_of(None, None, {"return_window": window}).settings).plans({})
    return finish(plan, run_plans([plan])[0], post, 1).numpy()


def returns(rows: np.ndarray, without: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows before and after each gap at which `rows` go on from one track of `without` to another."""
    former = dict(zip(without[:, SOURCE], without[:, ID], strict=True))
    rows = by_track(rows[(rows[:, SOURCE] >= 0) & np.isin(rows[:, SOURCE], without[:, SOURCE])])
    ids = np.array([former[source] for source in rows[:, SOURCE]])
    for at in np.flatnonzero(~new_track(rows) & (np.diff(ids) != 0) & (np.diff(rows[:, FRAME]) > 1)) + 1:
        before, after = rows[max(at - _SIDE, 0) : at], rows[at : at + _SIDE]
        yield before[before[:, ID] == rows[at, ID]], after[after[:, ID] == rows[at, ID]]


def true_id(rows: np.ndarray, truth: np.ndarray) -> int:
    """The true id that most of `rows` lie on, or -1."""
    votes = []
    for row in rows:
        now = truth[truth[:, 0] == row[FRAME]]
        overlaps = iou(torch.from_numpy(now[:, 2:6]), torch.from_numpy(row[None, BOX])).numpy()
        votes.append(int(now[overlaps.argmax(), 1]) if overlaps.max(initial=0) > 0.4 else -1)
    return max(set(votes), key=votes.count)


def pictures(frames: Path, joints: list[tuple[str, np.ndarray, np.ndarray]]) -> Iterator[Image.Image]:
    """For each joint, a crop of its two rows side by side, under its caption."""
    wanted, images = {int(row[FRAME]) for _, *rows in joints for row in rows}, {}
    for number, (_, image) in enumerate(read_frames(frames), 1):
        if number in wanted:
            images[number] = Image.fromarray(image)
    for caption, *rows in joints:
        pair = Image.new("RGB", (2 * _CROP[0] + 12, _CROP[1] + 14), "white")
        for side, row in enumerate(rows):
            pair.paste(images[int(row[FRAME])].crop(tuple(row[BOX])).resize(_CROP), (side * _CROP[0], 14))
        ImageDraw.Draw(pair).text((0, 0), caption, "black")
        yield pair


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sequences", type=Path, nargs="+")
    parser.add_argument("--truth", type=Path, help="a folder of <name>/gt/gt.txt, for sequences that have none")
    parser.add_argument("--sheet", type=Path)
    chosen = parser.parse_args()
    table: dict[str, dict[str, float | str]] = {}
    pairs: list[Image.Image] = []
    for source in find_sources(chosen.sequences):
        (sequence,) = load_labelled([source.path], config_of(None, None, {}), truth_root=chosen.truth)
        own = source.path / "gt/gt.txt"
        truth, joints = read_tracks(own if own.exists() else chosen.truth / source.name / "gt/gt.txt"), []
        for mode, post in (("online", []), ("link", ["link"])):
            without, rows = (tracks_of(sequence, post, window) for window in (0, WINDOW))
            found = list(returns(rows, without))
            right = [true_id(before, truth) == true_id(after, truth) >= 0 for before, after in found]
            scores = {name: float(hota(sequence.truth.count(own))) for name, own in (("off", without), ("on", rows))}
            table[f"{source.name}, {mode}"] = {"returns": len(found), "one true id": sum(right), **scores}
            for same, (before, after) in zip(right, found, strict=True):
                joints.append((f"{mode} {'same' if same else 'other'}", before[0], after[-1]))
        if chosen.sheet and source.frames:
            pairs += pictures(source.frames, joints)
    print_table("HOTA with the window off and on", table)
    if pairs:
        width, height = pairs[0].size
        sheet = Image.new("RGB", (12 * width, -(-len(pairs) // 12) * height), "white")
        for index, pair in enumerate(pairs):
            sheet.paste(pair, (index % 12 * width, index // 12 * height))
        sheet.save(chosen.sheet)


if __name__ == "__main__":
    main()

"""The speeds of docs/results/counting.md: `mpt count`'s against the world columns of MOT15's ground truth.

python tools/speed_figures.py SEQUENCE RESULT SITE

Each box is paired with the nearest true one. A track's true speed is the mean of its partners' true speeds, each of
which is the distance between the true places half a second before and after, over that time.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpt_torch.analytics.counting import count_tracks
from mpt_torch.cli.report import print_table
from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.sites.site_file import read_site
from mpt_torch.tracking.columns import Track

SHORTEST = 2.0  # seconds of a track that are paired with the truth
WORLD = slice(7, 9)


def true_speeds(truth: np.ndarray, rate: float) -> np.ndarray:
    speeds = np.zeros(len(truth))
    for person in np.unique(truth[:, Track.ID]):
        own = np.flatnonzero(truth[:, Track.ID] == person)
        times = truth[own, Track.FRAME] / rate
        before, after = ((times + shift).clip(times[0], times[-1]) for shift in (-0.5, 0.5))
        steps = [np.interp(after, times, axis) - np.interp(before, times, axis) for axis in truth[own, WORLD].T]
        speeds[own] = np.hypot(*steps) / (after - before)
    return speeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("sequence", "result", "site"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    source = read_sequence(options.sequence)
    rate, ground = source.frame_rate, read_site(options.site).camera(source.name).ground
    if not rate or not ground:
        parser.error("the sequence needs a frame rate, and a ground in the site file")
    truth = np.loadtxt(options.sequence / "gt/gt.txt", delimiter=",")
    truth = truth[np.argsort(truth[:, Track.FRAME], kind="stable")]
    truth = truth[truth[:, Track.SCORE] != 0]
    truth[:, 4:6] += truth[:, 2:4]
    speeds = true_speeds(truth, rate)
    rows: dict[str, dict[str, float | str]] = {}
    for name, tracks in {"true boxes": truth, "tracked": read_tracks(options.result)}.items():
        table = pa.table(dict(zip(("frame", "id", "x1", "y1", "x2", "y2"), tracks[:, :6].T, strict=True)))
        counted = count_tracks({source.name: table}, site=options.site, frame_rate=rate)["tracks"].to_pylist()
        found = []
        for track in counted:
            own, paired = tracks[tracks[:, Track.ID] == track["id"]], []
            own = own[np.argsort(own[:, Track.FRAME])]
            for row in own:
                present = np.flatnonzero(truth[:, Track.FRAME] == row[Track.FRAME])
                apart = np.abs(truth[present, Track.BOX] - row[Track.BOX]).max(1)
                if len(apart) and apart.min() < (row[5] - row[3]) / 3:
                    paired.append(speeds[present[apart.argmin()]])
            if len(paired) >= SHORTEST * rate:
                summed = np.hypot(*np.diff(ground.places(own[:, Track.BOX]), axis=0).T).sum() / track["seconds"]
                found.append((np.mean(paired), track["mean_speed"], summed, track["seconds"]))
        true, ours, plain, seconds = np.array(found).T
        for method, values in ((name, ours), (f"{name}, every step summed", plain)):
            rows[method] = {
                "tracks": len(true),
                "true mean, m/s": float(true.mean()),
                "mean error, m/s": float(np.abs(values - true).mean()),
                "largest": float(np.abs(values - true).max()),
                "error of all metres, %": float(100 * (values @ seconds / (true @ seconds) - 1)),
            }
    print_table(source.name, rows)


if __name__ == "__main__":
    main()

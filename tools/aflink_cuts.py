"""Cut true tracks at random, and print how well AFLink joins them: `python tools/aflink_cuts.py SEQUENCES...`."""

from pathlib import Path

import numpy as np
import typer

from mpt_torch.io.tables.mot import read_warps
from mpt_torch.offline.aflink.linking import Stabiliser, join_tracks
from mpt_torch.offline.aflink.network import MAX_GAP, SHIPPED_WEIGHTS, AFLink, load_aflink
from mpt_torch.offline.rows import BOX, ID, SOURCE, by_track, run_lengths
from mpt_torch.training.clips import labelled_sequences


def cut_tracks(truth: np.ndarray, random: np.random.Generator, jitter: float) -> np.ndarray:
    """`[R, 9]` pieces of 10 to 100 boxes with 0 to 29 dropped between them. `SOURCE` holds the true id."""
    rows = by_track(truth[truth[:, 6] != 0])
    rows = np.column_stack([rows, np.zeros(len(rows)), rows[:, ID]])
    rows[:, BOX] += random.normal(0, jitter, (len(rows), 4)) * np.tile(rows[:, 4:6] - rows[:, 2:4], 2)
    pieces: list[np.ndarray] = []
    for start, length in zip(*run_lengths(np.diff(rows[:, ID]) != 0), strict=True):
        track = rows[start : start + length]
        while len(track):
            kept = random.integers(10, 101)
            pieces.append(track[:kept])
            pieces[-1][:, ID] = len(pieces)
            track = track[kept + random.integers(MAX_GAP) :]
    return np.concatenate(pieces)


def count_links(pieces: np.ndarray, network: AFLink, steady: Stabiliser) -> np.ndarray:
    """`[3]`: the links between pieces of one person, all links, and the cuts."""
    joined = join_tracks(pieces, network, steady)
    wrong = ((np.diff(joined[:, ID]) == 0) & (np.diff(joined[:, SOURCE]) != 0)).sum()
    before, after, people = (len(np.unique(ids)) for ids in (pieces[:, ID], joined[:, ID], pieces[:, SOURCE]))
    return np.array([before - after - wrong, before - after, before - people])


def main(sequences: list[Path], weights: Path = SHIPPED_WEIGHTS, jitter: float = 0.0, warps: bool = True) -> None:
    """`jitter` is the noise added to each side of a box, as a share of its size."""
    network, random = load_aflink(weights), np.random.default_rng(0)
    counts = {}
    for source, truth in labelled_sequences(sequences):
        steady = Stabiliser(read_warps(source.warps) if warps and source.warps else None)
        rounds = [count_links(cut_tracks(truth, random, jitter), network, steady) for _ in range(3)]
        counts[source.name] = np.sum(rounds, 0)
    for name, (right, links, cuts) in (counts | {"all": np.sum(list(counts.values()), 0)}).items():
        print(f"{name:20} precision {right / max(links, 1):6.1%}  recall {right / max(cuts, 1):6.1%}  of {cuts} cuts")


if __name__ == "__main__":
    typer.run(main)

"""Finding ground truth, and whose rules it is scored by."""

from pathlib import Path

import numpy as np

BENCHMARKS = ("MOT15", "MOT17", "MOT20", "DanceTrack")


def find_truths(root: Path) -> dict[str, Path]:
    """Each sequence's `gt/gt.txt`, for `root` itself or the folders in it."""
    own = root.resolve() / "gt/gt.txt"
    files = {file.parents[1].name: file for file in ([own] if own.exists() else sorted(root.glob("*/gt/gt.txt")))}
    if not files:
        raise FileNotFoundError(f"{root} holds no sequence folder with gt/gt.txt")
    return files


def choose_benchmark(name: str, truth: np.ndarray, benchmark: str | None = None) -> str:
    """`benchmark`, or a guess."""
    if benchmark not in (None, *BENCHMARKS):
        raise ValueError(f"unknown benchmark {benchmark!r}; it is one of {', '.join(BENCHMARKS)}")
    return benchmark or guess_benchmark(name, truth)


def guess_benchmark(name: str, truth: np.ndarray) -> str:
    """MOT15 has no class column; MOT20 differs from MOT17 and DanceTrack in one distractor class."""
    if truth.shape[1] < 8 or not np.isin(truth[:, 7], range(1, 14)).all():
        return "MOT15"
    return "MOT20" if name.upper().startswith("MOT20") else "MOT17"

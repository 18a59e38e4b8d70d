"""How long it takes to read detection files and to write results.

python tools/files_speed.py $MPT_SHARED/data/MOT17-val
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from mpt_torch import track_videos
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import SUFFIXES, write_tracks


@contextmanager
def timed(what: str) -> Iterator[None]:
    """Print the time that the block takes."""
    wall, processor = time.perf_counter(), time.process_time()
    yield
    print(f"{what}: {time.perf_counter() - wall:.2f} s, of which {time.process_time() - processor:.2f} s on the CPU")


def main(root: Path, copies: int = 36) -> None:
    """Read each sequence in `root`, and write its tracks in each format, `copies` times."""
    sources = find_sources([root])
    paths = [source.detections for source in sources if source.detections]
    videos = [mot.read_detections(path) for path in paths]
    results = [tracks.numpy() for tracks in track_videos(videos, "imprasso", "none", compile=False)]
    with timed(f"read {copies * sum(map(len, videos)):,} detections"):
        for path in paths * copies:
            mot.read_detections(path)
    with timed("read the warps"):
        for path in [source.warps for source in sources if source.warps] * copies:
            mot.read_warps(path)
    for format, suffix in SUFFIXES.items():
        with tempfile.TemporaryDirectory() as folder, timed(f"write {copies * sum(map(len, results)):,} as {format}"):
            for index, tracks in enumerate(results * copies):
                write_tracks(Path(folder) / f"{index}{suffix}", tracks, format, (tracks[:, 0] - 1) / 30)


if __name__ == "__main__":
    typer.run(main)

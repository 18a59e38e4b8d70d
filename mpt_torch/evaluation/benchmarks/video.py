"""Speed and accuracy from video: whole commands, each in a new process, on one thread."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import av
import psutil

from mpt_torch.evaluation.benchmarks.timing import Rows
from mpt_torch.evaluation.scoring import COMBINED, score_folders
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.video.decoding import decode_frames, probe
from mpt_torch.vision.profiles import PROFILES

_BASELINES = "mpt_torch.evaluation.benchmarks.video_baselines"
_POLL = 0.02  # seconds between looks at a process's memory


class Cost(NamedTuple):
    """Of a process."""

    seconds: float
    cpu_seconds: float
    megabytes: float


class Command(NamedTuple):
    """Arguments of Python, to which `-o FOLDER` is added."""

    arguments: Sequence[object]
    checkout: Path | None = None  # whose package is run in place of this one
    cores: int | None = None  # that it is confined to; by default PyTorch has one thread and the decoder another

    def run(self, output: Path) -> Cost:
        """Run it to its end."""
        environment = os.environ | {"OMP_NUM_THREADS": str(self.cores or 1)}
        if self.checkout:
            environment["PYTHONPATH"] = str(self.checkout)
        arguments = [sys.executable, *map(str, self.arguments), "-o", str(output)]
        before, start, peak = os.times(), time.perf_counter(), 0
        with tempfile.TemporaryFile("w+") as log:
            process = psutil.Popen(arguments, cwd=self.checkout, env=environment, stdout=log, stderr=subprocess.STDOUT)
            if self.cores and hasattr(process, "cpu_affinity"):
                process.cpu_affinity(process.cpu_affinity()[: self.cores])
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, process.memory_info().rss)
                time.sleep(_POLL)
            if process.returncode:
                log.seek(0)
                raise ValueError(f"{' '.join(arguments)} failed: {log.read().strip().splitlines()[-1:]}")
        after = os.times()
        spent = after.children_user + after.children_system - before.children_user - before.children_system
        return Cost(time.perf_counter() - start, spent, peak / 2**20)


def measure_video(
    sources: Sequence[Path],
    weights: Mapping[str, Path | None],
    runs: int = 1,
    repeat: int = 1,
    release: Path | None = None,
    device: str = "cpu",
    alone: Sequence[Path] = (),
    baselines: bool = True,
) -> Iterator[tuple[str, Rows]]:
    """Yield tables with their titles: each profile beside the baselines, and one long video on one core and on two.

    Args:
        sources: videos, or sequence folders with one. Only the video is tracked; ground truth beside it gives HOTA.
        weights: the files for `--detector-weights` and `--reid-weights`, by those options.
        runs: of each contender, in turn; the median counts.
        repeat: the long video is the one with the most frames, this many times over. With 1 it is left out.
        release: a checkout of another release, to run with no options. Speeds are then relative to it.
        alone: more sources. Each of their videos gets a table of its own, of `balanced` and the release.
        baselines: whether to run the usual script and the bare detector too.
    """
    named = [part for option, path in weights.items() if path for part in (option, path.absolute())]
    track = ["-m", "mpt_torch", "track", *named, "--device", device]

    def contenders(videos: Sequence[Path], profiles: Iterable[str]) -> dict[str, Command]:
        commands = {"release": Command([*track, *videos], release.absolute())} if release else {}
        return commands | {name: Command([*track, *videos, "--profile", name]) for name in profiles}

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        together, apart = _linked(sources, folder / "together"), _linked(alone, folder / "alone") if alone else {}
        videos = list(together)
        for index, command in enumerate(contenders(videos[:1], ["balanced"]).values()):  # converts the networks
            command._replace(arguments=[*command.arguments, "--end", 0.01]).run(folder / f"warm-{index}")
        commands = contenders(videos, PROFILES)
        if baselines:
            commands["eager into pyxtrackers"] = Command(["-m", _BASELINES, "eager", *named, *videos])
            commands["decoding and detector alone"] = Command(["-m", _BASELINES, "floor", *named, *videos])
        yield f"from video, on {device}", _compare(commands, runs, folder / "all", together)
        for video, truth in apart.items():
            yield video.stem, _compare(contenders([video], ["balanced"]), runs, folder / video.name, {video: truth})
        if repeat > 1:
            lengths = {video: probe(video).length or 0 for video in videos}
            longest = max(videos, key=lengths.__getitem__)
            yield f"{longest.stem}, balanced", _lengthen(track, longest, lengths[longest], repeat, folder)


def _linked(sources: Sequence[Path], folder: Path) -> dict[Path, Path | None]:
    """Link the videos into `folder`, away from what is stored beside them. Gives each one's folder of truth, if any."""
    found = {own.name: own.frames for own in find_sources(sources) if own.frames and own.frames.is_file()}
    if not found:
        raise ValueError("this benchmark needs videos, or sequence folders that hold one")
    folder.mkdir()
    videos = {}
    for name, path in found.items():
        (video := folder / f"{name}{path.suffix}").symlink_to(path.absolute())
        videos[video] = path.parent if (path.parent / "gt/gt.txt").is_file() else None
    return videos


def _decoding(videos: Iterable[Path]) -> tuple[int, Cost]:
    """Count the frames of `videos`, and time decoding them on one thread without converting any."""
    start, spent = time.perf_counter(), time.process_time()
    frames = sum(1 for video in videos for _ in decode_frames(video))
    return frames, Cost(time.perf_counter() - start, time.process_time() - spent, 0)


def _compare(contenders: Mapping[str, Command], runs: int, folder: Path, videos: Mapping[Path, Path | None]) -> Rows:
    rounds = [
        [command.run(folder / f"{index}-{run}") for index, command in enumerate(contenders.values())]
        for run in range(runs)
    ]
    costs = [Cost(*map(statistics.median, zip(*own, strict=True))) for own in zip(*rounds, strict=True)]
    frames, decoding = _decoding(videos)
    truths = {video.stem: truth for video, truth in videos.items() if truth}
    rows: Rows = {}
    for index, (name, cost) in enumerate(zip([*contenders, "decoding alone"], [*costs, decoding], strict=True)):
        rows[name] = {
            "seconds": cost.seconds,
            "CPU seconds": cost.cpu_seconds,
            "frames/s": frames / cost.seconds,
            "ratio": costs[0].seconds / cost.seconds,
            "by CPU": costs[0].cpu_seconds / cost.cpu_seconds if cost.cpu_seconds else math.nan,
            "times decoding": cost.cpu_seconds / decoding.cpu_seconds if decoding.cpu_seconds else math.nan,
            **_hota(truths, folder / f"{index}-0"),
        }
    return rows


def _hota(truths: Mapping[str, Path], results: Path) -> dict[str, float | str]:
    """Give the mean HOTA, and each video's if there are several. A contender that tracks nothing gets blanks."""
    names = ["HOTA"] * bool(truths) + [*truths] * (len(truths) > 1)
    if not results.is_dir() or not truths:
        return dict.fromkeys(names, "")
    each = [score_folders(truth, results)[COMBINED]["HOTA"] for truth in truths.values()]
    return dict(zip(names, [statistics.mean(each), *each], strict=False))


def _lengthen(track: Sequence[object], video: Path, frames: int, repeat: int, folder: Path) -> Rows:
    looped = loop_video(video, folder / f"long{video.suffix}", repeat)
    cases = {"once, 1 core": (video, 1, 1), f"{repeat} times, 1 core": (looped, repeat, 1)}
    cases[f"{repeat} times, 2 cores"] = (looped, repeat, 2)
    rows: Rows = {}
    for index, (name, (path, copies, cores)) in enumerate(cases.items()):
        cost = Command([*track, path], cores=cores).run(folder / f"long-{index}")
        rows[name] = {"seconds": cost.seconds, "frames/s": frames * copies / cost.seconds, "MB": round(cost.megabytes)}
    for row in rows.values():
        row["ratio"] = float(row["frames/s"]) / float(rows[f"{repeat} times, 1 core"]["frames/s"])
    return rows


def loop_video(source: Path, target: Path, times: int) -> Path:
    """Write a video's packets so many times over, without encoding them again."""
    with av.open(str(target), "w") as output:
        stream, shift = None, 0
        for _ in range(times):
            with av.open(str(source)) as container:
                stream = stream or output.add_stream_from_template(container.streams.video[0], opaque=True)
                stamps = []
                for packet in (packet for packet in container.demux(video=0) if packet.dts is not None):
                    stamps.append((packet.dts or 0, packet.duration or 1))
                    packet.pts = None if packet.pts is None else packet.pts + shift
                    packet.dts, packet.stream = stamps[-1][0] + shift, stream
                    output.mux(packet)
            shift += sum(stamps[-1]) - stamps[0][0]
    return target

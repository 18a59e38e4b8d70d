"""Rates inside one process. Ours include packing and unpacking; compiling is timed apart."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch

from mpt_torch.batch.clips import Clip
from mpt_torch.batch.videos import track_videos
from mpt_torch.evaluation.benchmarks import peers
from mpt_torch.evaluation.benchmarks.timing import Rows, Work, compare, seconds
from mpt_torch.ops.assignment import assign
from mpt_torch.streams.single import StreamTracker
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.tracker import Tracker

_MATRICES = 1024
_PEER_REPEATS = 9  # enough for the quickest peer's run to last a while


@dataclass
class Bench:
    """What to time. Each case gives a table whose first row is what ours is compared with."""

    clips: Sequence[Clip]
    preset: str = "imprasso"
    repeat: int = 9
    runs: int = 3
    device: str = "cpu"
    eager: bool = True
    compile_time: float = 0.0

    def _motion_only(self) -> list[Clip]:
        return [replace(clip, embeddings=None) for clip in self.clips]

    def _warm(self, run: Callable[[], object]) -> None:
        self.compile_time += seconds(run)

    def ours(self, clips: Sequence[Clip], compile: bool, threads: int = 1) -> Work:
        """`track_videos` on the clips, `repeat` times over."""

        def track(chosen: Sequence[Clip]) -> None:
            torch.set_num_threads(threads)
            videos, embeddings = [clip.rows for clip in chosen], [clip.embeddings for clip in chosen]
            track_videos(videos, self.preset, "none", compile, embeddings=embeddings, device=self.device)
            torch.set_num_threads(1)

        if compile:
            self._warm(lambda: track(clips))
        frames = sum(len(np.unique(clip.rows[:, 0])) for clip in clips)
        return Work(lambda: track([*clips] * self.repeat), frames * self.repeat)

    def _modes(self, work: Callable[[bool], Work]) -> dict[str, Work]:
        return {**({"eager": work(False)} if self.eager else {}), "compiled": work(True)}

    def batch(self) -> Rows:
        """All videos at once, on motion, beside pyxtrackers' ByteTrack."""
        clips = self._motion_only()
        peer = peers.peer_work(peers.pyxtrackers(), clips, min(self.repeat, _PEER_REPEATS))
        return compare({"pyxtrackers ByteTrack": peer, **self._modes(lambda mode: self.ours(clips, mode))}, self.runs)

    def threads(self, count: int) -> Rows:
        """The same on `count` threads, beside our own one."""
        works = {f"compiled, threads: {number}": self.ours(self._motion_only(), True, number) for number in (1, count)}
        return compare(works, self.runs)

    def appearance(self) -> Rows:
        """The videos that have embeddings, beside boxmot's BoT-SORT with the same ones."""
        if not (clips := [clip for clip in self.clips if clip.embeddings is not None]):
            raise ValueError("this benchmark needs sequence folders with det/embeddings.npy")
        peer = peers.peer_work(peers.boxmot(), clips)
        return compare({"boxmot BoT-SORT": peer, **self._modes(lambda mode: self.ours(clips, mode))}, self.runs)

    def stream(self) -> Rows:
        """One stream, a frame a call, beside roboflow trackers' ByteTrack."""
        clips = self._motion_only()

        def ours(compile: bool | None) -> Work:
            def create() -> StreamTracker:
                return StreamTracker(self.preset, compile=compile, device=self.device)

            self._warm(lambda: create().update(clips[0].rows[:1, 1:6]))
            return peers.peer_work(peers.Peer(create, lambda rows, _: rows, np.asarray), clips)

        works = {"trackers ByteTrack": peers.peer_work(peers.roboflow(), clips), **self._modes(ours)}
        if self.device == "cpu":
            with _as_if_no_compiler():
                plain = ours(None)
            works["no compiler"] = plain._replace(run=_as_if_no_compiler()(plain.run))
        return compare(works, self.runs)

    def assign(self) -> Rows:
        """The tracker's own cost matrices: padded into one batch for ours, and each at its true size for SciPy."""
        from scipy.optimize import linear_sum_assignment

        matrices = _cost_matrices(self._motion_only(), self.preset)
        sides = (-(-max(matrix.shape[axis] for matrix in matrices) // 8) * 8 for axis in (0, 1))
        cost = torch.full((len(matrices), *sides), torch.inf)
        for padded, matrix in zip(cost, matrices, strict=True):
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
        cost, bounded = cost.to(self.device), [matrix.clamp(max=1).double().numpy() for matrix in matrices]

        def scipy() -> None:
            for matrix in bounded:
                rows, columns = linear_sum_assignment(matrix)
                np.where(matrix[rows, columns] < 1, columns, -1)

        def ours(compile: bool) -> Work:
            solve = torch.compile(assign, fullgraph=True) if compile else assign
            self._warm(lambda: solve(cost, 1.0))
            return Work(lambda: solve(cost, 1.0).cpu(), len(cost))

        return compare({"SciPy in a loop": Work(scipy, len(cost)), **self._modes(ours)}, 5 * self.runs, "matrices/s")


@contextmanager
def _as_if_no_compiler() -> Iterator[None]:
    with TemporaryDirectory() as empty, patch.dict(os.environ, MPT_CACHE=empty, CXX="none"):
        yield


def _cost_matrices(clips: Sequence[Clip], preset: str) -> list[torch.Tensor]:
    """Distances over their limits, live tracks by usable detections, of frames spread evenly over the clips."""
    tracker, matrices = Tracker.from_preset(preset), []
    for clip in clips:
        rows = clip.rows[clip.rows[:, 5] >= tracker.settings.min_score]
        frames = [torch.tensor(rows[rows[:, 0] == number]).float() for number in np.unique(rows[:, 0])]
        state = tracker.init_state(capacity=4 * max(map(len, frames), default=1))
        for frame in frames:
            alive = state.ids[0] != 0
            state, tracks = tracker(state, Detections(frame[None, :, 1:5], frame[None, :, 5]), return_affinity=True)
            matrices.append(1 - tracks.affinity[0, alive])
    if not matrices:
        raise ValueError("these sources have no detection that reaches min_score")
    return [matrices[index] for index in np.linspace(0, len(matrices) - 1, _MATRICES).astype(int)]

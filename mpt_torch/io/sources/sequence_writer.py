"""Writing the sequence folders of `mpt detect`."""

import os
import struct
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mpt_torch.io.sources.seqinfo import FILES, VideoLink, format_seqinfo

_NPY_HEADER = 128  # bytes, with room for any number of rows


class SequenceWriter(AbstractContextManager["SequenceWriter"]):
    """Fills `folder` chunk by chunk. Rows, warps and times read back bit for bit, and embeddings as float16.

    Args:
        stride: frames 1, 1 + stride, ... are looked at.
        homographies: keep all nine numbers of a warp.
        resume: a `checkpoint`; what was written after it is dropped.
        class_names: by class number.
        video: the video or folder of images that the sequence is to remember.
        target: where the folder will lie, if it is moved once it is complete.
    """

    def __init__(
        self,
        folder: Path,
        name: str,
        frame_rate: float | None = None,
        stride: int = 1,
        homographies: bool = False,
        resume: Mapping[str, Any] | None = None,
        class_names: Mapping[int, str] | None = None,
        video: Path | None = None,
        target: Path | None = None,
    ) -> None:
        self._class_names, self._video = class_names, VideoLink.of(video, target or folder) if video else None
        self._folder, self._name, self._frame_rate, self._stride = folder, name, frame_rate, stride
        self._warp_rows = 3 if homographies else 2
        self._state: dict[str, Any] = dict(resume or {"frame": 0, "time": 0.0, "rows": 0, "embedding_dim": 0})
        self._files: dict[str, BinaryIO] = {}
        self._stack = ExitStack()
        sizes = self._state.pop("sizes", {})
        (folder / "det").mkdir(parents=True, exist_ok=True)
        (folder / "seqinfo.ini").unlink(missing_ok=True)
        for part, file in FILES.items():
            if part not in sizes:
                (folder / file).unlink(missing_ok=True)
            elif (folder / file).stat().st_size < sizes[part]:
                raise ValueError(f"{folder / file} is shorter than it was at its checkpoint")
            else:
                os.truncate(folder / file, sizes[part])
        for part in {"detections", *sizes}:
            self._file(part)

    def _file(self, part: str) -> BinaryIO:
        if part not in self._files:
            self._files[part] = self._stack.enter_context((self._folder / FILES[part]).open("ab"))
        return self._files[part]

    def _lines(self, part: str, lines: Iterable[str]) -> None:
        self._file(part).write("".join(f"{line}\n" for line in lines).encode())

    def write(
        self,
        frames: np.ndarray,
        rows: np.ndarray,
        embeddings: np.ndarray | None = None,
        warps: np.ndarray | None = None,
        times: np.ndarray | None = None,
    ) -> None:
        """Add the next `frames` `[F]`.

        Args:
            rows: `[R, 6 or 7]` frame, x1, y1, x2, y2, score, class, in these frames.
            embeddings: `[R, D]`.
            warps: `[F, 3, 3]`, each from the frame looked at before. Frames in between get the identity.
            times: `[F]` seconds. Those of frames in between are interpolated.
        """
        state = self._state
        boxes = (row[:6] for row in rows.tolist())
        self._lines(
            "detections", (f"{f:.0f},-1,{x!r},{y!r},{r - x!r},{b - y!r},{s!r},-1,-1,-1" for f, x, y, r, b, s in boxes)
        )
        if rows.shape[1] > 6 and len(rows):
            self._lines("classes", (f"{label:.0f}" for label in rows[:, 6].tolist()))
        if embeddings is not None and len(rows):
            if not state["embedding_dim"]:
                self._file("embeddings").write(bytes(_NPY_HEADER))
                state["embedding_dim"] = embeddings.shape[1]
            if embeddings.shape != (shape := (len(rows), state["embedding_dim"])):
                raise ValueError(f"embeddings must have shape {list(shape)}, not {list(embeddings.shape)}")
            self._file("embeddings").write(embeddings.astype("<f2").tobytes())
        state["rows"] += len(rows)
        if len(frames):
            self._write_frames(np.asarray(frames, np.int64), warps, times)

    def _write_frames(self, frames: np.ndarray, warps: np.ndarray | None, times: np.ndarray | None) -> None:
        done = self._state["frame"]
        every = np.arange(done + 1, frames[-1] + 1)
        if warps is not None:
            filled = np.tile(np.eye(3), (len(every), 1, 1))
            filled[frames - done - 1] = warps
            if self._warp_rows == 2 and (np.abs(filled[:, 2] - (0, 0, 1)) > 1e-6).any():
                raise ValueError("a warp is not affine; such warps need homographies=True")
            numbers = filled[:, : self._warp_rows].reshape(len(every), -1).tolist()
            self._lines("warps", ("".join(f"{n!r}\t" for n in (at, *row)) for at, row in enumerate(numbers, done)))
        if times is not None:
            stamps = np.interp(every, [done, *frames], [self._state["time"], *times]).tolist()
            self._lines("times", map(repr, stamps))
            self._state["time"] = stamps[-1]
        self._state["frame"] = int(frames[-1])

    def checkpoint(self) -> dict[str, Any]:
        """Put what was written on the disk, and describe it in values that JSON can hold."""
        for file in self._files.values():
            _sync(file)
        return self._state | {"sizes": {part: os.fstat(file.fileno()).st_size for part, file in self._files.items()}}

    def finish(self, size: tuple[int, int] | None = None, length: int | None = None) -> None:
        """Complete the folder, for `length` frames whose width and height are `size`."""
        state = self.checkpoint()
        if state["embedding_dim"]:
            header = str({"descr": "<f2", "fortran_order": False, "shape": (state["rows"], state["embedding_dim"])})
            start = np.lib.format.magic(1, 0) + struct.pack("<H", _NPY_HEADER - 10)
            with (self._folder / FILES["embeddings"]).open("r+b") as file:
                file.write((start + header.encode()).ljust(_NPY_HEADER - 1) + b"\n")
                _sync(file)
        length = state["frame"] if length is None else length
        text = format_seqinfo(self._name, self._frame_rate, length, size, self._stride, self._video, self._class_names)
        with (self._folder / "seqinfo.ini").open("wb") as file:
            file.write(text.encode(errors="replace"))
            _sync(file)

    def close(self) -> None:
        """Close the files, finished or not."""
        self._stack.close()

    def __exit__(self, *_: object) -> None:
        self.close()


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())

"""A recording: the files of one camera, with one run of frame numbers and one clock."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Piece:
    """One file of a recording, and its place there."""

    path: str
    first_frame: int  # in the recording's numbers, which skip over a hole
    length: int  # frames
    offset: float  # seconds from the recording's first frame to the piece's
    seconds: float
    skipped: int = 0  # the number that its first frame has in the file, less one
    pace: float = 1.0  # the recording's seconds in one of the file's, where the camera's rate is a little off
    mark: str = ""  # tells this file from another

    @property
    def last_frame(self) -> int:
        """The number of its last frame in the recording."""
        return self.first_frame + self.length - 1

    @property
    def end(self) -> float:
        """The time at which its last frame ends."""
        return self.offset + self.seconds


@dataclass(frozen=True)
class Recording:
    """Pieces in the order of time. Its rate and size are those of the first."""

    folder: str
    pieces: tuple[Piece, ...]
    frame_rate: float
    size: tuple[int, int] | None = None  # height and width
    is_video: bool = True  # else the pieces are stored detections

    def __str__(self) -> str:
        return self.folder

    @property
    def length(self) -> int:
        """The number of its last frame."""
        return self.pieces[-1].last_frame

    @property
    def first_file(self) -> Path | None:
        """The earliest piece that its recorder has not deleted."""
        return next((Path(piece.path) for piece in self.pieces if Path(piece.path).exists()), None)

    def holes(self) -> list[tuple[Piece, Piece]]:
        """List the pieces before and after each hole."""
        return [(one, other) for one, other in pairwise(self.pieces) if other.first_frame > one.last_frame + 1]

    def coverage(self) -> np.ndarray:
        """Give `[N, 2]` the start and the end of each stretch between holes, in seconds."""
        inner = [time for before, after in self.holes() for time in (before.end, after.offset)]
        return np.reshape([self.pieces[0].offset, *inner, self.pieces[-1].end], (-1, 2))

    def holds(self, frames: np.ndarray) -> np.ndarray:
        """Tell which `frames` are of a piece, and not of a hole."""
        edges = [edge for piece in self.pieces for edge in (piece.first_frame, piece.last_frame + 1)]
        return np.searchsorted(edges, frames, "right") % 2 == 1

    def times(self, frames: np.ndarray) -> np.ndarray:
        """Give the seconds of `frames`, taking those of each piece, and of each hole, to be evenly spaced."""
        knots: dict[int, float] = {}
        for piece in self.pieces:
            knots |= {piece.first_frame: piece.offset, piece.last_frame + 1: piece.end}
        return np.interp(frames, list(knots), list(knots.values()))

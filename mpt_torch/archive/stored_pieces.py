"""A recording whose pieces are stored detections."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mpt_torch.archive.stored_reader import StoredReader
from mpt_torch.archive.workspace import Spools, Workspace
from mpt_torch.io.sources.recordings import piece_source
from mpt_torch.io.tables.mot import read_embeddings
from mpt_torch.io.video.pieces import Piece, Recording
from mpt_torch.tracking.columns import Stored

_CHUNK = 1 << 14  # rows or frames that are copied at once


class StoredPieces(StoredReader):
    """Lays the pieces end to end in its spools. A checkpoint holds those, so each piece is read only once."""

    @property
    def _recording(self) -> Recording:
        assert self.source.recording is not None
        return self.source.recording

    def open(self) -> None:
        """Make the spools, of the kinds that the last piece has. `read_on` fills them."""
        source, job = self.source, self.job
        self.spools.add("detections", Stored.COLUMNS, made=True)
        self.spools.add("times", made=True)
        if source.warps and job.networks.cmc == "auto":
            self.spools.add("warps", 3, 3, made=True)
        if source.embeddings and job.networks.uses_appearance(job.config.settings):
            self.embedding_dim = read_embeddings(source.embeddings).shape[1]
            self.spools.add("embeddings", self.embedding_dim, dtype=np.float16, made=True)
        self.stride = job.stride if job.stride and job.stride > 1 else source.stride
        self._settle_rate(source.frame_rate)
        self.frame_rate = self.frame_rate or self._recording.frame_rate

    def read_on(self) -> None:
        """Read the pieces that the spools lack."""
        for piece in self._recording.pieces:
            if piece.first_frame > len(self.spools["times"]):
                with TemporaryDirectory(dir=self.spools.workspace.path("")) as scratch:
                    workspace = Workspace(Path(scratch) / "piece")
                    source = replace(piece_source(Path(piece.path)), name=self.source.name, frames=None)
                    try:
                        reader = StoredReader(replace(self.job, start=None, end=None), source, Spools(workspace))
                        reader.open()
                        self._append(piece, reader)
                    finally:
                        workspace.release(finished=True)
        self.last_frame, self.complete = len(self.spools["times"]), True
        self.crowd = max(self.crowd, len(self.spools["detections"]) / self.last_frame)
        self._keep_to_span()

    def forget_embeddings(self) -> None:
        """Keep them: those of the frames that are still to be tracked are among them."""

    def _append(self, piece: Piece, reader: StoredReader) -> None:
        if reader.stride != self.stride or reader.embedding_dim not in (0, self.embedding_dim or reader.embedding_dim):
            raise ValueError(f"{piece.path} was detected with another stride or embedder than the last piece")
        shift = piece.first_frame - 1 - piece.skipped
        detections, embeddings = reader.spools["detections"].array(), reader.embeddings()
        # Where frames were left out in detecting, each piece began its own count.
        delay = (-(reader.first_frame + shift - 1)) % reader.source.stride
        within = reader.rows_of(piece.first_frame - shift, piece.last_frame - shift - delay)
        for start in range(within.start, within.stop, _CHUNK):
            chunk = slice(start, min(start + _CHUNK, within.stop))
            rows = np.pad(detections[chunk], ((0, 0), (0, Stored.COLUMNS - detections.shape[1])))
            rows[:, Stored.FRAME] += shift + delay
            self.spools["detections"].append(rows)
            if self.embedding_dim:
                none = np.zeros((len(rows), self.embedding_dim), np.float16)
                self.spools["embeddings"].append(none if embeddings is None else embeddings[chunk])
        for start in range(len(self.spools["times"]) + 1, piece.last_frame + 1, _CHUNK):
            frames = np.arange(start, min(start + _CHUNK, piece.last_frame + 1))
            self._append_frames(piece, reader, frames, frames - shift - reader.first_frame)
        self.crowd = max(self.crowd, reader.crowd)
        self.class_names.update(reader.class_names)
        for note in reader.notes:
            self.note(note)

    def _append_frames(self, piece: Piece, reader: StoredReader, frames: np.ndarray, rows: np.ndarray) -> None:
        """Add the times and warps of `frames`, which may begin in a hole. `rows` are theirs in the piece's own."""
        times, warps = self._recording.times(frames), np.tile(np.eye(3), (len(frames), 1, 1))
        if (stated := reader.spools.array("times")) is not None:
            own = (frames >= piece.first_frame) & (rows < len(stated))
            began = stated[min(piece.skipped + 1 - reader.first_frame, len(stated) - 1)]
            times[own] = np.minimum(piece.offset + (stated[rows[own]] - began) * piece.pace, piece.end)
        self.spools["times"].append(times)
        if "warps" in self.spools:
            if (stated := reader.spools.array("warps")) is not None:
                own = (frames >= piece.first_frame) & (rows < len(stated))
                warps[own] = stated[rows[own]]
            self.spools["warps"].append(warps)

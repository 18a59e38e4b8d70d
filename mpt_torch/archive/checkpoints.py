"""Going on with a long video where an earlier run left it."""

import json
import warnings
import zlib
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError
from safetensors.torch import load_file
from torch import Tensor

from mpt_torch.archive.finished import is_same_request, recipes_of
from mpt_torch.archive.records import FORMAT_VERSION, NewerFormatError, check_version
from mpt_torch.archive.stored_pieces import StoredPieces
from mpt_torch.archive.video import Position, Video
from mpt_torch.archive.workspace import CHECKPOINT, RIDER
from mpt_torch.io.saved_state import named_tensors, read_saved, save_state
from mpt_torch.io.video.pieces import Piece, Recording
from mpt_torch.system.messages import explain, some_of
from mpt_torch.tracking.tracker import Tracker

_PLACE = ("mark", "first_frame", "offset", "skipped", "pace")


class _Notes(BaseModel):
    """What a checkpoint holds beside the tracker's state."""

    task: tuple[str, str]
    position: Position
    lengths: dict[str, NonNegativeInt]
    tracked: bool
    resolved: str | None = None
    riders: dict[str, list[NonNegativeInt]] = {}  # the shape of each spool of extras
    remarks: list[str] = []
    class_names: dict[int, str] = {}
    checksums: dict[str, int] = {}  # the first release wrote none
    pieces: list[Piece] = []  # those of a recording that it has begun


def save_checkpoint(video: Video) -> None:
    """Write a checkpoint, after its spools have reached the disk, so that it counts no row that is not there."""
    for name in video.spools.made:
        video.spools[name].flush(durable=True)
    asked, resolved = recipes_of(video.job, video.task, of_tracking=True)
    notes: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "task": [asked, video.task.inputs],
        "resolved": resolved,
        "riders": {name: spool.shape for name, spool in video.spools.items() if name.startswith(RIDER)},
        "position": asdict(video.position),
        "lengths": {name: len(video.spools[name]) for name in video.spools.made},
        "tracked": video.state is not None,
        "remarks": video.reader.notes,
        "class_names": video.names,
    }
    if recording := video.source.recording:
        notes["pieces"] = [asdict(piece) for piece in recording.pieces if piece.first_frame <= _frames_read(video)]
        # A later run meets no damage in the pieces before its own, and may well detect something.
        gaps = [gap.describe() for gap in video.footage.log.gaps] if video.footage else []
        notes["remarks"] = [note for note in video.reader.notes + gaps if not note.startswith("nothing was detected")]
    state = video.state or Tracker(video.reader.settings).init_state(1, 1)
    notes["checksums"] = _checksums(named_tensors(state), notes)
    save_state(video.workspace.path(CHECKPOINT), state, video.reader.settings, notes=notes)
    video.mark_saved()


def _checksums(tensors: dict[str, Tensor], notes: dict[str, Any]) -> dict[str, int]:
    """Sum each part as it is stored. Damage that leaves the file readable would give wrong tracks in silence."""
    parts = {name: tensor.cpu().numpy().tobytes() for name, tensor in tensors.items()}
    parts["notes"] = json.dumps({key: value for key, value in notes.items() if key != "checksums"}).encode()
    return {name: zlib.crc32(content) for name, content in parts.items()}


def resume(video: Video) -> None:
    """Take up the checkpoint of a video that has its spools but has not begun. One that does not fit is dropped."""
    _take_up(video)
    if recording := video.source.recording:
        unread = (piece for piece in recording.pieces if piece.first_frame > _frames_read(video))
        if gone := [Path(piece.path).name for piece in unread if not Path(piece.path).exists()]:
            raise ValueError(
                f"it has to be tracked again, but pieces are gone: {some_of(gone)}; choose another output folder, "
                "or use --force, which sets the earlier result aside and tracks the pieces that are left"
            )
    if isinstance(video.reader, StoredPieces):
        video.reader.read_on()


def _frames_read(video: Video) -> int:
    return video.reader.last_frame if video.footage else len(video.spools["times"])


def _check_pieces(before: list[Piece], recording: Recording, last_frame: int) -> None:
    """Raise a ValueError unless the recording begins with the pieces `before`. The last may have grown."""
    now = [piece for piece in recording.pieces if piece.first_frame <= last_frame]
    for old, new in zip_longest(before, now):
        is_same = old and new and all(getattr(old, name) == getattr(new, name) for name in _PLACE)
        if not is_same or (
            recording.is_video and new.length != old.length and (old != before[-1] or new.length < old.length)
        ):
            raise ValueError(f"its pieces have changed, from {Path((new or old).path).name} on")


def _take_up(video: Video) -> None:
    if not (video.workspace.folder / CHECKPOINT).exists():
        return
    path, spools = video.workspace.path(CHECKPOINT), video.spools
    try:
        state, _, notes = read_saved(path, video.reader.settings)
        check_version(notes["version"], path)
        saved = _Notes.model_validate(notes)
        if not saved.checksums.items() <= _checksums(load_file(path), notes).items():
            raise ValueError("it is damaged")
        recipe, inputs = saved.task
        same = is_same_request(video.job, video.task, (recipe, saved.resolved), not saved.checksums, of_tracking=True)
        if same and (recording := video.source.recording) and saved.pieces:
            _check_pieces(
                saved.pieces, recording, saved.position.last_frame if video.footage else saved.lengths["times"]
            )
        elif inputs != video.task.inputs or not same:
            raise ValueError("its settings or its input changed")
        if saved.lengths.keys() - saved.riders.keys() != set(spools.made):
            raise ValueError("it holds other parts than this run makes, as one of an earlier version may")
        for name, shape in saved.riders.items():
            spools.add(name, *shape, dtype=np.float32, made=True)
        for name in spools.made:
            spools[name].cut(saved.lengths[name])
    except NewerFormatError:
        raise
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        reason = "it is damaged" if isinstance(error, ValidationError | LookupError | TypeError) else explain(error)
        warnings.warn(f"{video.name} starts again, as its checkpoint cannot be used: {reason}", stacklevel=2)
        path.unlink(missing_ok=True)
        for name in spools.made:
            spools[name].cut()
        return
    video.restore(saved.position, state if saved.tracked else None, saved.class_names)
    for remark in saved.remarks:
        video.reader.note(remark)

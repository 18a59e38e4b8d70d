"""Going on with a long video where an earlier run left it."""

import json
import time
import warnings
import zlib
from dataclasses import asdict
from typing import Any

from pydantic import BaseModel, NonNegativeInt, ValidationError

from mpt_torch.archive.recipes import gives_same_tracks
from mpt_torch.archive.records import FORMAT_VERSION, NewerFormatError, check_version
from mpt_torch.archive.video import Position, Video
from mpt_torch.archive.workspace import CHECKPOINT
from mpt_torch.io.saved_state import named_tensors, read_saved, save_state
from mpt_torch.system.messages import explain
from mpt_torch.tracking.state import State
from mpt_torch.tracking.tracker import Tracker


class _Notes(BaseModel):
    """What a checkpoint holds beside the tracker's state."""

    task: tuple[str, str]
    position: Position
    lengths: dict[str, NonNegativeInt]
    tracked: bool
    remarks: list[str] = []
    class_names: dict[int, str] = {}
    checksums: dict[str, int] = {}  # the first release wrote none


def is_due(video: Video) -> bool:
    """Whether the video's last checkpoint, or its start, is long enough ago."""
    return time.monotonic() - video.saved_at >= video.job.checkpoint_every


def save_checkpoint(video: Video) -> None:
    """The spools reach the disk first, so that a checkpoint never counts rows that are not there."""
    for name in video.made:
        video.spools[name].flush(durable=True)
    notes: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "task": [video.task.recipe, video.task.inputs],
        "position": asdict(video.position),
        "lengths": {name: len(video.spools[name]) for name in video.made},
        "tracked": video.state is not None,
        "remarks": video.notes,
        "class_names": video.names,
    }
    state = video.state or Tracker(video.settings).init_state(1, 1)
    notes["checksums"] = _checksums(state, notes)
    save_state(video.workspace.path(CHECKPOINT), state, video.settings, notes=notes)
    video.saved_at = time.monotonic()


def _checksums(state: State, notes: dict[str, Any]) -> dict[str, int]:
    """Damage that leaves the file readable would otherwise give wrong tracks in silence."""
    parts = {name: tensor.cpu().numpy().tobytes() for name, tensor in named_tensors(state).items()}
    parts["notes"] = json.dumps({key: value for key, value in notes.items() if key != "checksums"}).encode()
    return {name: zlib.crc32(content) for name, content in parts.items()}


def has_checkpoint(video: Video) -> bool:
    """Whether an earlier run left one, sound or not."""
    return (video.workspace.folder / CHECKPOINT).exists()


def resume(video: Video) -> None:
    """Take up the checkpoint of a video that has its spools but has not begun. One that does not fit is dropped."""
    if not has_checkpoint(video):
        return
    path = video.workspace.path(CHECKPOINT)
    try:
        state, _, notes = read_saved(path, video.settings)
        check_version(notes["version"], path)
        saved = _Notes.model_validate(notes)
        if not saved.checksums.items() <= _checksums(state, notes).items():
            raise ValueError("it is damaged")
        recipe, inputs = saved.task
        same = inputs == video.task.inputs and gives_same_tracks(video.job, video.task, recipe)
        if not same or set(saved.lengths) != set(video.made):
            raise ValueError("its settings or its input changed")
        for name in video.made:
            video.spools[name].cut(saved.lengths[name])
        position = saved.position
        video.position, video.state = position, state if saved.tracked else None
    except NewerFormatError:
        raise
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        reason = "it is damaged" if isinstance(error, ValidationError | LookupError | TypeError) else explain(error)
        warnings.warn(f"{video.name} starts again, as its checkpoint cannot be used: {reason}", stacklevel=2)
        path.unlink(missing_ok=True)
        for name in video.made:
            video.spools[name].cut()
        return
    video.remembered_names = saved.class_names
    for remark in saved.remarks:
        video.note(remark)
    video.resumed_at = position.next_frame if video.job.tracks else position.last_frame + video.stride
    if video.complete:
        video.first_share = video.rows_of(position.next_frame, position.next_frame).start
        video.first_share /= max(len(video.spools["detections"]), 1)
    else:
        video.first_share = video.progress.share

"""Live streams at rest: a saved state with a row for each stream, and what the host knows of them as its notes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr, ValidationError

from mpt_torch.io.saved_state import read_saved, save_state
from mpt_torch.streams.stream import ID_BLOCK, MAX_NUMBER, Stream
from mpt_torch.tracking.columns import Reported
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import State


class Entry(BaseModel):
    """The lasting part of a `Stream`."""

    model_config = ConfigDict(allow_inf_nan=False)

    name: StrictStr | StrictInt
    settings: dict[str, float]
    offset: int = Field(ge=0, lt=(MAX_NUMBER + 1) * ID_BLOCK)
    time: float | None
    alive: list[int]
    malformed: int


class _Notes(BaseModel):
    streams: list[Entry]
    last_number: int = Field(ge=0, le=MAX_NUMBER)


class Snapshot(NamedTuple):
    """All that a stream needs to go on elsewhere."""

    entry: Entry
    state: State  # a batch of one
    report: np.ndarray  # [N, 8] of its last frame


def _entry(stream: Stream) -> Entry:
    name = stream.name.item() if isinstance(stream.name, np.generic) else stream.name
    kept = {"settings": stream.changes, "offset": stream.offset, "time": stream.time, "malformed": stream.malformed}
    return Entry.model_construct(name=name, alive=sorted(map(int, stream.alive)), **kept)  # type: ignore[arg-type]


def _report(stream: Stream) -> np.ndarray:
    return np.zeros((0, 8)) if stream.report is None else stream.report[stream.report[:, Reported.ID] > 0]


def snapshot(stream: Stream, state: State) -> Snapshot:
    """A copy of `stream`, whose row is in `state`."""
    return Snapshot(_entry(stream), state[stream.row], _report(stream))


def write_snapshots(
    path: str | Path, settings: Settings, state: State, streams: Sequence[Stream], last_number: int
) -> None:
    """Save `streams`, whose rows are in `state`."""
    entries = [_entry(stream) for stream in streams]
    if odd := [entry.name for entry in entries if type(entry.name) not in (str, int)]:
        raise ValueError(f"stream {odd[0]!r} cannot be saved: its name must be a string or an integer")
    reports = {f"report.{row}": torch.from_numpy(_report(stream)) for row, stream in enumerate(streams)}
    notes = _Notes(streams=entries, last_number=last_number).model_dump()
    rows = torch.tensor([stream.row for stream in streams], dtype=torch.int64)
    save_state(path, state[rows], settings, extras=reports, notes=notes)


def read_snapshots(path: str | Path, settings: Settings) -> tuple[list[Snapshot], int]:
    """The streams of a file, and the last stream number that its writer had given."""
    state, extras, content = read_saved(path, settings)
    if "streams" not in content:
        raise ValueError(f"{path} holds a bare state and no streams; read it with load_state")
    try:
        notes = _Notes.model_validate(content)
        reports = [extras[f"report.{row}"].double().numpy() for row in range(state.batch_size)]
        names = {entry.name for entry in notes.streams}
        sound = len(names) == len(notes.streams) == len(reports) and all(own.shape[1:] == (8,) for own in reports)
    except (ValidationError, KeyError):
        sound = False
    if not sound:
        raise ValueError(f"{path}: the list of streams is damaged")
    for entry in notes.streams:
        numeric_changes(settings, entry.settings)
    return [Snapshot(entry, state[row], reports[row]) for row, entry in enumerate(notes.streams)], notes.last_number

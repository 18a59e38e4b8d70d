"""Live streams at rest: a saved state with a row for each stream, and what the host knows of them as its notes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr, ValidationError

from mpt_torch.io.states import read_saved, save_state
from mpt_torch.runtime.members import ID_BLOCK, MAX_NUMBER, Member
from mpt_torch.runtime.packed import ID
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import State


class Entry(BaseModel):
    """The lasting part of a `Member`."""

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


def _entry(member: Member) -> Entry:
    name = member.name.item() if isinstance(member.name, np.generic) else member.name
    kept = {"settings": member.changes, "offset": member.offset, "time": member.time, "malformed": member.malformed}
    return Entry.model_construct(name=name, alive=sorted(map(int, member.alive)), **kept)  # type: ignore[arg-type]


def _report(member: Member) -> np.ndarray:
    return np.zeros((0, 8)) if member.report is None else member.report[member.report[:, ID] > 0]


def snapshot(member: Member, state: State) -> Snapshot:
    """A copy of `member`, whose row is in `state`."""
    return Snapshot(_entry(member), state[member.row], _report(member))


def write_snapshots(
    path: str | Path, settings: Settings, state: State, members: Sequence[Member], last_number: int
) -> None:
    """Save `members`, whose rows are in `state`."""
    entries = [_entry(member) for member in members]
    if odd := [entry.name for entry in entries if type(entry.name) not in (str, int)]:
        raise ValueError(f"stream {odd[0]!r} cannot be saved: its name must be a string or an integer")
    reports = {f"report.{row}": torch.from_numpy(_report(member)) for row, member in enumerate(members)}
    notes = _Notes(streams=entries, last_number=last_number).model_dump()
    rows = torch.tensor([member.row for member in members], dtype=torch.int64)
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

"""Keeping two runs on one output folder from doing the same sources.

A run lists the sources that it works on in a file of its own, and holds a lock beside that. The system ends the lock
with the process, so the list of a run that was killed holds nobody up.
"""

import json
import os
import random
import socket
import time
import uuid
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mpt_torch.io.sources.discovery import Source
from mpt_torch.system.messages import some_of
from mpt_torch.system.replacing import HIDDEN
from mpt_torch.system.stages import stage

_POLL = 0.5  # seconds, at most


def claimed_groups(output: Path, sources: Sequence[Source]) -> Generator[list[Source], None, None]:
    """Yield `sources` in groups that are this run's alone until it asks for the next. Closing lets go of the last.

    Those that no other run has come first. For the rest it warns and waits, and meanwhile holds none.
    """
    folder = output / HIDDEN / "runs"
    folder.mkdir(parents=True, exist_ok=True)
    left = {source.name.casefold(): source for source in sources}
    while left:
        free = _wait_for_any(folder, left)
        with _listed(folder, free) as listing:
            # Each run lists before it looks, so of two that want one source at least one steps back.
            if alone := _taken(folder, listing).keys().isdisjoint(free):
                yield [left.pop(name) for name in free]
        if not alone:
            time.sleep(random.SystemRandom().uniform(0, _POLL))


def _wait_for_any(folder: Path, wanted: dict[str, Source]) -> list[str]:
    if wanted.keys() <= (taken := _taken(folder)).keys():
        names, holder = some_of([source.name for source in wanted.values()]), taken[next(iter(wanted))]
        warnings.warn(
            f"another run ({holder}) is working on {names} in {folder.parents[1]}; "
            "waiting for it to end, so that nothing is done twice",
            stacklevel=2,
        )
        with stage("waiting for another run", once=True):
            while wanted.keys() <= (taken := _taken(folder)).keys():
                time.sleep(_POLL)
    return [name for name in wanted if name not in taken]


@contextmanager
def _listed(folder: Path, names: list[str]) -> Iterator[Path]:
    while True:
        lock = FileLock(path := folder / f"{uuid.uuid4().hex}.lock")
        lock.acquire()
        if path.exists():  # another run may have cleared it away just before it was locked
            break
        lock.release()
    try:
        holder = f"process {os.getpid()} on {socket.gethostname()}"
        path.with_suffix(".json").write_text(json.dumps(dict.fromkeys(names, holder)))
        yield path
    finally:
        _clear(path, lock)


def _taken(folder: Path, ours: Path | None = None) -> dict[str, str]:
    """Find who has each source that another run is working on."""
    taken: dict[str, str] = {}
    for path in [path for path in folder.glob("*.lock") if path != ours]:
        try:
            (lock := FileLock(path)).acquire(blocking=False)
        except (Timeout, PermissionError):  # the second if it is another user's
            with suppress(OSError, ValueError, TypeError):  # it is being written, or was just removed
                taken |= json.loads(path.with_suffix(".json").read_bytes())
        else:
            _clear(path, lock)
    return taken


def _clear(path: Path, lock: FileLock) -> None:
    with suppress(OSError):
        path.with_suffix(".json").unlink(missing_ok=True)
        path.unlink()  # Windows refuses this, and removes the file as the lock is released
    lock.release()

"""Lines for the terminal or a log: progress at a bearable pace, and never a password."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, TextIO

from mpt_torch.system.secrets import Redactor, is_address
from mpt_torch.system.stages import current_stage

_FIRST_LINE, _LINE_EVERY = 4.0, 60.0  # seconds; the pause doubles from one to the other
_LONG = 2.0  # seconds after which a stage gets a line at once
_POLL = 0.25
_STATUSES: list[Callable[[], str | None]] = []  # only the innermost is heard
_SECRET_ADDRESSES: set[str] = set()
_redactor = Redactor(())


def say(line: str, stream: TextIO | None = None) -> None:
    """Print a line in one piece, as threads share the stream, even if the terminal cannot spell a name in it."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(f"{line}\n".encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def log(message: str) -> None:
    """Tell the user what happens to a live source or in the service."""
    with suppress(OSError):  # a closed terminal or a full log must not stop the cameras
        say(message, sys.stderr)


def stage_status() -> str | None:
    """The long stage that this process is in, if any."""
    return str(own) if (own := current_stage(_LONG)) else None


@contextmanager
def logging_progress(status: Callable[[], str | None] = stage_status) -> Iterator[None]:
    """Print `status()` to standard error now and then during the block, and whenever a long stage has begun."""
    ended = threading.Event()

    def report() -> None:
        pause, last, shown = _FIRST_LINE, time.monotonic(), None
        while not ended.wait(_POLL):
            own = current_stage(_LONG)
            begun = own is not None and own is not shown
            if (begun or time.monotonic() - last >= pause) and _STATUSES[-1] is status and (line := status()):
                say(line, sys.stderr)
                pause, last, shown = _FIRST_LINE if begun else min(2 * pause, _LINE_EVERY), time.monotonic(), own

    _STATUSES.append(status)
    (thread := threading.Thread(target=report, name="progress", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        _STATUSES.remove(status)


class _Filtered:
    """A text stream that changes what is written to it."""

    def __init__(self, stream: Any, change: Callable[[str], str]) -> None:
        self.stream, self._change = stream, change

    def write(self, text: str) -> int:
        self.stream.write(self._change(text))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # Click would write past the filter
            raise AttributeError(name)
        return getattr(self.stream, name)


def hide_secrets(arguments: Iterable[str]) -> None:
    """From now on, keep the secrets of any addresses among `arguments` out of all that this process prints.

    That covers what no message of ours can: usage errors, other libraries' warnings, and tracebacks.
    """
    global _redactor
    if addresses := set(filter(is_address, arguments)):
        _SECRET_ADDRESSES.update(addresses)
        _redactor = Redactor(_SECRET_ADDRESSES)
        if not isinstance(sys.stderr, _Filtered):
            # Results are left as they are, even where a number in them happens to be a password.
            sys.stdout = _Filtered(sys.stdout, lambda text: _redactor.addresses(text))
            sys.stderr = _Filtered(sys.stderr, without_secrets)


def without_secrets(text: str) -> str:
    """Mask what `hide_secrets` has been told of, in a text that is to be shown or stored."""
    return _redactor(text)


@contextmanager
def stamp_lines() -> Iterator[None]:
    """Begin each line of standard error with the local time, during the block."""
    at_start = True

    def stamped(text: str) -> str:
        nonlocal at_start
        now, lines = datetime.now().astimezone().isoformat(timespec="seconds"), []
        for line in text.splitlines(keepends=True):
            lines.append(f"{now} {line}" if at_start else line)
            at_start = line.endswith("\n")
        return "".join(lines)

    # It goes beneath the filter of secrets, or a password of digits would be masked in the time.
    outer = sys.stderr if isinstance(sys.stderr, _Filtered) else _Filtered(sys.stderr, without_secrets)
    sys.stderr, plain = outer, outer.stream
    outer.stream = _Filtered(plain, stamped)
    try:
        yield
    finally:
        outer.stream = plain

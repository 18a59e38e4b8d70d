"""Mutated and cut input for parsers, which must give a result or an error of one line.

    check_parser(read_seqinfo, sample_bytes, tmp_path / "seqinfo.ini")

Every run tries the same cases. A failure leaves the input that caused it at that path.
"""

import random
import re
import resource
import signal
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

_TOKENS = [
    *b"-1 0 1e999 -1e308 nan inf 1.5 4294967295 99999999999999999999999 null true".split(),
    *b"[] {} [[ ]] # % ; , : = < > & / ..".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b'"', b"'", b"\\", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"9" * 5000, b"[" * 2000),
    *(b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\0\0\0\0", b"\0\0\0\1", "\u00b2".encode(), "\u8eca".encode("gbk")),
]


class OutOfTimeError(BaseException):
    """No parser's `except Exception` swallows this."""


def mutations(data, count=200, seed=0):
    """`count` changed copies of the bytes `data`: cut short, or with up to three edits."""
    chance = random.Random(seed)
    yield b""
    for _ in range(count - 1):
        if chance.random() < 0.2:
            yield data[: chance.randrange(len(data))]
            continue
        changed = data
        for _ in range(chance.randint(1, 3)):
            changed = _edited(changed or data, chance)
        yield changed


def _edited(data, chance):
    at = chance.randrange(len(data) if chance.random() < 0.7 else min(len(data), 256))  # headers decide the most
    end, token = at + chance.choice([1, 2, 4, 16, 64]), chance.choice(_TOKENS)
    word = re.compile(rb"[\w.]+").search(data, at)
    return chance.choice(
        [
            data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :],
            data[:at] + data[end:],
            data[:end] + data[at:],
            data[:at] + token + data[at:],
            data[:at] + token + data[at + len(token) :],
            *[data[: word.start()] + token + data[word.end() :] if word else data[:at]] * 3,
        ]
    )


@contextmanager
def capped(seconds=5.0, megabytes=1024):
    """Raise after so much CPU time, or ten times as much waiting, and refuse more new memory than that."""

    def stop(*_):
        raise OutOfTimeError

    timers = {signal.SIGPROF: (signal.ITIMER_PROF, seconds), signal.SIGALRM: (signal.ITIMER_REAL, 10 * seconds)}
    handlers = {number: signal.signal(number, stop) for number in timers}
    limits, status = resource.getrlimit(resource.RLIMIT_DATA), Path("/proc/self/status")
    if status.exists():
        used = int(re.search(r"VmData:\s*(\d+)", status.read_text())[1]) << 10
        resource.setrlimit(resource.RLIMIT_DATA, (used + (megabytes << 20), limits[1]))
    try:
        for timer in timers.values():
            signal.setitimer(*timer)
        yield
    finally:
        for number, (timer, _) in timers.items():
            signal.setitimer(timer, 0)
            signal.signal(number, handlers[number])
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def check_parser(parse, data, path=None, *, count=200, seed=0, errors=(ValueError, OSError), longest=1000, **caps):
    """Call `parse(path)` on each mutation of `data`, or `parse(bytes)` without a path. Counts `read` and `refused`."""
    outcomes = Counter()
    for index, changed in enumerate(mutations(data, count, seed)):
        if path:
            path.write_bytes(changed)
        case = f"mutation {index} of seed {seed}, {path or changed[:300]!r}"
        try:
            with warnings.catch_warnings(), capped(**caps):
                warnings.simplefilter("ignore")
                parse(path or changed)
            outcomes["read"] += 1
        except errors as error:
            message = str(error)
        except (Exception, OutOfTimeError) as error:
            raise AssertionError(f"{case}: {error!r:.300}") from error
        else:
            continue
        assert len(message.splitlines()) == 1, f"{case}: not one line: {message!r:.600}"
        assert len(message) < longest, f"{case}: {len(message)} characters: {message!r:.300}"
        outcomes["refused"] += 1
    return outcomes

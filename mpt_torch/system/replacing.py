"""Writing a file where another may be: ours is replaced, and any other is set aside.

To know its own files again, a command leaves a note on each in the hidden folder beside it. The note holds a digest of
the file and its *origins*: words that say what it was made from. Two files that share an origin are versions of one
result. A lost note costs nothing but a spare copy.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from mpt_torch.system.atomic import atomic_path

HIDDEN = ".mpt"
FORMAT_VERSION = 1


@contextmanager
def replacing(path: Path, *origins: str) -> Iterator[Path]:
    """A hidden path with the suffix of `path`, which takes its place if the block ends without an error.

    What is at `path` by then is replaced only if it was written in this way, from one of the `origins`, and has not
    been changed since. Anything else is set aside, with a warning.

    Example:
        with replacing(folder / "demo.png", "demo") as partial:
            image.save(partial)
    """
    with atomic_path(path) as partial:
        yield partial
        make_way(path, partial, origins)


def make_way(
    path: Path, staged: Path, origins: Sequence[str], parts: Collection[str] = (), scratch: Path | None = None
) -> Path | None:
    """Prepare for `staged` to move to `path`. If what was there had to be set aside, give its new path.

    Args:
        path: The result's place.
        staged: The new result.
        origins: What it was made from.
        parts: If the result is a folder, the files in it that count. Others may be the user's.
        scratch: A folder on the same file system, for files that are half written.
    """
    new, old, aside = _digests(staged, parts), _digests(path, parts), None
    if not old <= new and (reason := _objection(path, old, origins)):
        aside, old = set_aside(path, reason), set()
    _write_note(path, origins, new | old, scratch)  # the old one is still ours if this process dies before the move
    return aside


def adopt(path: Path, origins: Sequence[str], parts: Collection[str] = ()) -> None:
    """Note that `path` is our own result, where the caller has other proof of that."""
    _write_note(path, origins, _digests(path, parts), None)


def may_replace(path: Path, origins: Sequence[str], parts: Collection[str] = ()) -> bool:
    """Whether `path` holds nothing, or only our own untouched result from one of the `origins`."""
    return not (digests := _digests(path, parts)) or _objection(path, digests, origins) is None


def set_aside(path: Path, reason: str = "was there already") -> Path:
    """Rename a file or folder `cam.txt` to the first free one of `cam.1.txt`, `cam.2.txt`, ..., and warn of that."""
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    names = (path.with_name(f"{stem}.{number}{suffix}") for number in count(1))
    aside = path.rename(next(name for name in names if not os.path.lexists(name)))
    warnings.warn(f"{path} {reason}, so it was set aside as {aside.name}", stacklevel=2)
    return aside


def _objection(path: Path, digests: set[str], origins: Sequence[str]) -> str | None:
    try:
        note = json.loads(_note_path(path).read_bytes())
        if note["version"] != FORMAT_VERSION:
            return "was written by another release"
        if not digests <= set(note["digests"]):
            return "was changed after mpt wrote it"
        if not any(_hashed(origin) in note["origins"] for origin in origins):
            return "was made from another source"
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return "was there already"
    return None


def _write_note(path: Path, origins: Sequence[str], digests: set[str], scratch: Path | None) -> None:
    note = {"version": FORMAT_VERSION, "origins": [_hashed(origin) for origin in origins], "digests": sorted(digests)}
    with atomic_path(_note_path(path), scratch, durable=False) as partial:
        partial.write_text(json.dumps(note))


def _digests(path: Path, parts: Collection[str]) -> set[str]:
    """One for each file that holds something to lose. They are of every byte, since an edit may be anywhere."""
    if parts and path.is_dir():
        return {digest for name in parts for digest in _digests(path / name, ())}
    if not os.path.lexists(path):
        return set()
    if parts or not path.is_file():
        return {"of another kind"}
    if not path.stat().st_size:
        return set()
    try:
        with path.open("rb") as file:
            return {hashlib.file_digest(file, "sha256").hexdigest()[:32]}
    except PermissionError:
        return {"unreadable"}


def _hashed(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:32]


def _note_path(path: Path) -> Path:
    return path.parent / HIDDEN / "written" / f"{_hashed(path.name)[:16]}.json"

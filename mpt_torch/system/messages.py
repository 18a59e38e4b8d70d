"""Errors in the words that a user is shown."""

import errno
import os
import re
from collections.abc import Sequence
from pathlib import Path

from mpt_torch.system.secrets import is_address, shown

_NUMBER = re.compile(r"\[(?:Errno|WinError) -?\d+\] ")


def explain(error: BaseException) -> str:
    """An error's message. One from the system or from FFmpeg names its file and its cause, and no number."""
    reason, name = getattr(error, "strerror", None), getattr(error, "filename", None)
    if not reason or not isinstance(name, str | bytes | os.PathLike):
        return without_numbers(str(error))
    path, code = Path(os.fsdecode(name)), getattr(error, "errno", None)
    if second := getattr(error, "filename2", None):  # a rename, whose first name is one of our hidden files
        path = Path(os.fsdecode(second))
    if code in (errno.ENOTDIR, errno.EEXIST):
        for part in (*reversed(path.parents), path):
            if os.path.lexists(part) and not os.path.isdir(part):  # noqa: PTH112 (Path's may raise)
                return f"{part} is {'a file' if part.exists() else 'a broken link'}, where a folder is needed"
    if code == errno.EISDIR:
        return f"{path} is a folder, where a file is needed"
    if code == errno.ENOENT:
        return why_missing(path)
    if path.name.startswith(".partial-"):
        return f"cannot write to {path.parent}: {reason}"
    return f"{shown(path)}: {reason}"


def why_missing(path: Path | str) -> str:
    """The message for a path that does not exist. It may be an address, which is named without its secrets."""
    if not is_address(str(path)):
        return f"{path} does not exist"
    name = re.sub(r"^([\w=.+-]+):/(?!/)", r"\1://", shown(path))  # a Path has merged the slashes
    if "://" not in name:
        return f"{name} does not exist; if it is a camera, begin its address with a scheme such as rtsp:// or http://"
    return f"{name} is an address, but a file or a folder is needed here"


def without_numbers(text: str) -> str:
    """`text` without the `[Errno 20]` of any error that it quotes."""
    return _NUMBER.sub("", text)


def some_of(names: Sequence[str], most: int = 3) -> str:
    """`a, b, c and 4 more`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")

"""Keeping one video's fault from the others."""

import errno
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from mpt_torch.archive.video import Video

Work = TypeVar("Work")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # these would end every other video too


def describe(error: Exception) -> str:
    """One line for the summary."""
    if os.environ.get("MPT_DEBUG"):
        traceback.print_exception(error)
    line = (str(error).strip().splitlines() or [""])[0]
    return line if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {line}"


@contextmanager
def isolate_fault(video: Video) -> Iterator[None]:
    """An error in the block is this video's alone."""
    try:
        yield
    except Exception as error:
        code = error.errno if isinstance(error, OSError) else None
        if code in NO_ROOM:
            raise
        if code == errno.EFBIG:
            video.error = f"cannot write to {video.job.output}: {os.strerror(code)}"
        video.error = video.error or describe(error)


def run_isolating_faults(
    function: Callable[[Sequence[Work]], None], work: Sequence[Work], videos: Sequence[Video]
) -> None:
    """Run a batch; if it fails, run each video's part alone to find whose fault that is."""
    if len(work) > 1:
        try:
            return function(work)
        except (ValueError, RuntimeError, MemoryError):
            pass
    for part, video in zip(work, videos, strict=True):
        with isolate_fault(video):
            function([part])

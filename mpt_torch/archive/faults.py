"""Keeping one video's fault from the others."""

import errno
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from mpt_torch.archive.video import Video
from mpt_torch.system.devices import DeviceLostError, raise_if_device_lost
from mpt_torch.system.messages import explain

Work = TypeVar("Work")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # these would end every other video too


def describe(error: Exception) -> str:
    """Put an error in one line for the summary."""
    if os.environ.get("MPT_DEBUG"):
        traceback.print_exception(error)
    line = (explain(error).strip().splitlines() or [""])[0]
    return line if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {line}"


def raise_if_general(error: Exception, device: str) -> None:
    """End the job if every other video would meet the same error, so that none is to blame."""
    if isinstance(error, DeviceLostError) or (isinstance(error, OSError) and error.errno in NO_ROOM):
        raise error
    # The device is asked whatever the error's type, since our own checks reword its failure as bad input.
    raise_if_device_lost(error if isinstance(error, RuntimeError) else RuntimeError(explain(error)), device)


@contextmanager
def isolate_fault(video: Video) -> Iterator[None]:
    """Make an error in the block this video's alone, unless it concerns the whole job."""
    try:
        yield
    except Exception as error:
        raise_if_general(error, video.job.device)
        if isinstance(error, OSError) and error.errno == errno.EFBIG:
            video.fail(f"cannot write to {video.job.output}: {os.strerror(errno.EFBIG)}")
        video.fail(describe(error))


def run_isolating_faults(
    function: Callable[[Sequence[Work]], None], work: Sequence[Work], videos: Sequence[Video]
) -> None:
    """Run a batch; if it fails, run each video's part alone to find whose fault that is."""
    if len(work) > 1:
        try:
            return function(work)
        except (ValueError, RuntimeError, MemoryError) as error:
            raise_if_general(error, videos[0].job.device)
    for part, video in zip(work, videos, strict=True):
        with isolate_fault(video):
            function([part])

"""The post-processing steps by name."""

import warnings
from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from mpt_torch.offline.aflink.linking import aflink
from mpt_torch.offline.evidence import Evidence, inside_frame
from mpt_torch.offline.interpolation import fill_gaps, smooth
from mpt_torch.offline.link import link
from mpt_torch.offline.rows import by_frame, by_track
from mpt_torch.tracking.names import hint, spelt_out
from mpt_torch.tracking.settings import Settings


def _linear(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    return fill_gaps(rows, settings.max_gap, settings.min_length, evidence.stride)


def _gsi(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    return smooth(_linear(rows, settings, evidence), settings.gsi_tau)


# Each takes and returns at least one row, sorted by id and then frame.
STEPS: dict[str, Callable[[np.ndarray, Settings, Evidence], np.ndarray]] = {
    "linear": _linear,
    "gsi": _gsi,
    "aflink": aflink,
    "link": link,
}
_READERS = {
    "max_gap": ("linear", "gsi"),
    "min_length": ("linear", "gsi"),
    "gsi_tau": ("gsi",),
    "aflink_weights": ("aflink",),
    "link_weights": ("link",),
}


def parse_post(post: str) -> list[str]:
    """The step names in `none`, or in a list joined by commas."""
    choices = ["none", *STEPS]
    names = [spelt_out(name.strip(), choices) for name in post.split(",")]
    for name in names:
        if name not in choices:
            raise ValueError(
                f"unknown post-processing {name!r}{hint(name, choices)} The steps are {', '.join(choices)}"
            )
    return [name for name in names if name != "none"]


def warn_if_no_step_reads(steps: Sequence[str], named: Collection[str]) -> None:
    """Say which of the settings that a user has `named` belong to steps that do not run."""
    if 2 * len(named) > len(Settings.model_fields):  # a file that lists every setting means no single one
        return
    for name, readers in _READERS.items():
        if name in named and not set(readers) & set(steps):
            post, needed = ",".join(steps) or "none", " or ".join(readers)
            warnings.warn(f"the setting {name} has no effect with post={post}: it needs {needed}", stacklevel=3)


def postprocess(tracks: Tensor, steps: Sequence[str], settings: Settings, evidence: Evidence) -> Tensor:
    """Apply `steps` in order to one video's `tracks` `[rows, 9]`."""
    if not steps or len(tracks) == 0:
        return tracks
    rows = by_track(tracks.numpy())
    for name in steps:
        rows = STEPS[name](rows, settings, evidence)
    return torch.from_numpy(by_frame(inside_frame(rows, evidence.detections, settings)))

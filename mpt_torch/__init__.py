"""A multi-person tracker in pure PyTorch that tracks many videos at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpt_torch.io.states import load_state, save_state
    from mpt_torch.ops.assignment import assign
    from mpt_torch.ops.sinkhorn import soft_assign
    from mpt_torch.runtime.export import export_step
    from mpt_torch.runtime.single import StreamTracker
    from mpt_torch.runtime.streams import MultiStreamTracker
    from mpt_torch.runtime.videos import track_videos
    from mpt_torch.tracking.detections import Detections
    from mpt_torch.tracking.state import State, Tracks
    from mpt_torch.tracking.tracker import Tracker

__version__ = "0.1.0"
__all__ = [
    "Detections",
    "MultiStreamTracker",
    "State",
    "StreamTracker",
    "Tracker",
    "Tracks",
    "assign",
    "export_step",
    "load_state",
    "save_state",
    "soft_assign",
    "track_videos",
]

# Loaded on first use, so that `mpt --help` does not wait for torch.
_HOMES = {
    "MultiStreamTracker": "runtime.streams",
    "StreamTracker": "runtime.single",
    "export_step": "runtime.export",
    "save_state": "io.states",
    "load_state": "io.states",
    "Detections": "tracking.detections",
    "State": "tracking.state",
    "Tracker": "tracking.tracker",
    "Tracks": "tracking.state",
    "soft_assign": "ops.sinkhorn",
    "assign": "ops.assignment",
    "track_videos": "runtime.videos",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

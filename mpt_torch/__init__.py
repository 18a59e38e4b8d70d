"""A multi-person tracker in pure PyTorch that tracks many videos at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpt_torch.analytics.counting import count_tracks as count_tracks
    from mpt_torch.analytics.live import LiveCounter as LiveCounter
    from mpt_torch.archive.files import track_files as track_files
    from mpt_torch.batch.videos import track_videos as track_videos
    from mpt_torch.engines.export import export_step as export_step
    from mpt_torch.io.saved_state import load_state as load_state
    from mpt_torch.io.saved_state import save_state as save_state
    from mpt_torch.ops.assignment import assign as assign
    from mpt_torch.ops.sinkhorn import soft_assign as soft_assign
    from mpt_torch.sites.live import SharedIds as SharedIds
    from mpt_torch.streams.frames import track_frames as track_frames
    from mpt_torch.streams.multi import MultiStreamTracker as MultiStreamTracker
    from mpt_torch.streams.single import StreamTracker as StreamTracker
    from mpt_torch.tracking.detections import Detections as Detections
    from mpt_torch.tracking.state import State as State
    from mpt_torch.tracking.state import Tracks as Tracks
    from mpt_torch.tracking.tracker import Tracker as Tracker

__version__ = "0.2.0"

# Loaded on first use, so that `mpt --help` does not wait for torch.
_HOMES = {
    "MultiStreamTracker": "streams.multi",
    "StreamTracker": "streams.single",
    "export_step": "engines.export",
    "save_state": "io.saved_state",
    "load_state": "io.saved_state",
    "Detections": "tracking.detections",
    "State": "tracking.state",
    "Tracker": "tracking.tracker",
    "Tracks": "tracking.state",
    "soft_assign": "ops.sinkhorn",
    "assign": "ops.assignment",
    "LiveCounter": "analytics.live",
    "SharedIds": "sites.live",
    "count_tracks": "analytics.counting",
    "track_files": "archive.files",
    "track_frames": "streams.frames",
    "track_videos": "batch.videos",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

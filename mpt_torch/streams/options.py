"""What tracking cameras and tracking files are both told."""

from dataclasses import dataclass, field
from pathlib import Path

from mpt_torch.tracking.presets import Config
from mpt_torch.vision.networks import Networks


@dataclass(frozen=True)
class TrackOptions:
    """The options of `mpt track` that hold for any kind of source."""

    config: Config
    output: Path
    networks: Networks = field(default_factory=Networks)
    stride: int = 1
    format: str = "mot"
    render: bool = False
    device: str = "cpu"
    batch: int | None = None
    compile: bool | None = None
    fixed_stride: bool = False  # the user gave the stride, so no profile chooses another

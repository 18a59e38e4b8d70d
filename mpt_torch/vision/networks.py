"""Which networks a job uses."""

from dataclasses import dataclass
from pathlib import Path

from mpt_torch.tracking.settings import Settings


@dataclass(frozen=True)
class Networks:
    """The options of `mpt track` that say how frames are looked at. None is the default, and names nothing."""

    detector: str | None = None
    detector_weights: Path | None = None
    detector_style: str | None = None
    detector_size: tuple[int, int] | None = None
    classes: tuple[int, ...] | None = None
    tracked_box: str | None = None
    reid: str | None = None
    reid_weights: Path | None = None
    cmc: str = "auto"
    cmc_model: str = "similarity"

    @property
    def names_detector(self) -> bool:
        """Whether the detector is to run even where detections are stored."""
        return bool(self.detector or self.detector_weights)

    @property
    def names_embedder(self) -> bool:
        """Likewise for embeddings."""
        return self.reid != "none" and bool(self.reid or self.reid_weights)

    def uses_appearance(self, settings: Settings) -> bool:
        """Whether a tracker with these settings gets embeddings."""
        return self.reid != "none" and settings.appearance_distance != "none"

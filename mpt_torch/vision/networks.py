"""Which networks a job uses, and loading them."""

from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.classes import COCO_NAMES, Wanted, coco_numbers

# Finished results are recognised by a digest that has always had these, so a later field counts only when it is set.
_ALWAYS_IN_RECIPE = {"detector", "detector_weights", "detector_style", "detector_size", "classes", "tracked_box"}
_ALWAYS_IN_RECIPE |= {"reid", "reid_weights", "cmc", "cmc_model"}
_NEVER_IN_RECIPE = {"engine", "half"}  # like the device, they change only the rounding


@dataclass(frozen=True)
class Networks:
    """The options of `mpt track` that say how frames are looked at. None is the default, and names nothing."""

    detector: str | None = None
    detector_weights: Path | None = None
    detector_style: str | None = None
    detector_size: tuple[int, int] | None = None
    classes: Wanted | None = None
    tracked_box: str | None = None
    reid: str | None = None
    reid_weights: Path | None = None
    cmc: str = "auto"
    cmc_model: str = "similarity"
    profile: str = "balanced"
    engine: str = "auto"
    embed: str = "auto"
    half: bool | None = None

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

    @property
    def external_detector(self) -> bool:
        """Whether the detector is the user's own: an ONNX file or a Python callable."""
        return False

    @property
    def external_embedder(self) -> bool:
        """Likewise for the embedder."""
        return False

    @property
    def keeps_classes(self) -> bool:
        """Whether the detector may find any class but 0, so that its rows need their column of classes."""
        return self.external_detector or self.classes not in (None, (0,), ("person",))

    def recipe(self) -> dict[str, Any]:
        """The options that shape results, for a digest. The weights are still paths, and all else is fit for JSON."""
        options = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name in _ALWAYS_IN_RECIPE
            or (field.name not in _NEVER_IN_RECIPE and getattr(self, field.name) != field.default)
        }
        if self.classes is not None and not self.external_detector:
            with suppress(ValueError):  # they may be names from a file of detections
                options["classes"] = coco_numbers(self.classes)
        return options


def load_detector(networks: Networks, device: str, **yolox: Any) -> Any:
    """The detector that `networks` names. `yolox` are further arguments for the built-in one, and reach no other.

    It is called as `detector(frames, min_score)` with `[H, W, 3]` uint8 RGB tensors, and gives `[M, 6]` for each.
    Its `class_names` are by number, and those of a callable may grow as it runs. If `looks_back`, it is CenterTrack++,
    which takes the previous frames too. Unless it `needs_full_frames`, frames may come scaled down to fit its `size`.
    """
    from mpt_torch.vision.centertrack import CenterTrackDetector, is_centertrack

    weights, classes = networks.detector_weights, coco_numbers(networks.classes or (0,))
    options: dict[str, Any] = {"size": networks.detector_size, "classes": classes}
    detector: Any
    if looks_back := weights is not None and is_centertrack(weights):
        detector = CenterTrackDetector(str(weights), device, tracked_box=networks.tracked_box, **options)
    else:
        from mpt_torch.vision.detector import Detector

        detector = Detector(networks.detector, weights, device, **options | {"style": networks.detector_style} | yolox)
    detector.class_names = {number: COCO_NAMES[number] for number in classes if number in COCO_NAMES}
    detector.looks_back, detector.needs_full_frames = looks_back, looks_back
    return detector


def load_embedder(networks: Networks, device: str, **torchreid: Any) -> Any:
    """The embedder that `networks` names. `torchreid` are further arguments for the built-in one.

    It is called as `embedder(frames, boxes)`, with `[M, 4]` for each frame, and gives unit rows `[M, dim]` for each.
    """
    from mpt_torch.vision.embedder import Embedder

    return Embedder(networks.reid, networks.reid_weights, device, **torchreid)

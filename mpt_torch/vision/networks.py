"""Which networks a job uses, and loading them."""

from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.classes import COCO_NAMES, Wanted, coco_numbers, resolve_classes
from mpt_torch.vision.external.code import Code

# Finished results are recognised by a digest that has always had these, so a later field counts only when it is set.
_ALWAYS_IN_RECIPE = {"detector", "detector_weights", "detector_style", "detector_size", "classes", "tracked_box"}
_ALWAYS_IN_RECIPE |= {"reid", "reid_weights", "cmc", "cmc_model"}
_NEVER_IN_RECIPE = {"engine", "half"}  # like the device, they change only the rounding
_LAYOUT_OF_STYLE: dict[str | None, str] = {"coco": "yolox", "bytetrack": "bytetrack"}


@dataclass(frozen=True)
class Networks:
    """The options of `mpt track` that say how frames are looked at. None is the default, and names nothing."""

    detector: str | Code | None = None
    detector_weights: Path | None = None
    detector_style: str | None = None
    detector_size: tuple[int, int] | None = None
    classes: Wanted | None = None
    tracked_box: str | None = None
    reid: str | Code | None = None
    reid_weights: Path | None = None
    cmc: str = "auto"
    cmc_model: str = "similarity"
    profile: str = "balanced"
    engine: str = "auto"
    embed: str = "auto"
    half: bool | None = None
    detector_layout: str | None = None
    detector_pixels: str | None = None
    class_names: tuple[tuple[int, str], ...] | None = None
    reid_pixels: str | None = None
    reid_size: tuple[int, int] | None = None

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

    def idle_option(self, settings: Settings) -> str | None:
        """A sentence on an option that counts on embeddings, if a tracker with these settings gets none."""
        if self.reid == "none" and settings.return_window:
            return "return_window recognises people by appearance, so it does nothing with --reid none"
        if self.reid and self.reid != "none" and not self.uses_appearance(settings):
            return "this tracker does not use appearance, so --reid does nothing; the preset `default` uses it"
        return None

    @property
    def external_detector(self) -> bool:
        """Whether the detector is the user's own: an ONNX file or a Python callable."""
        return isinstance(self.detector, Code) or _is_onnx(self.detector_weights)

    @property
    def external_embedder(self) -> bool:
        """Likewise for the embedder."""
        return isinstance(self.reid, Code) or _is_onnx(self.reid_weights)

    @property
    def keeps_classes(self) -> bool:
        """Whether the detector may find any class but 0, so that its rows need their column of classes."""
        own_numbering = self.external_detector or self.class_names is not None
        return own_numbering or self.classes not in (None, (0,), ("person",))

    def recipe(self) -> dict[str, Any]:
        """The options that shape results, for a digest. The weights are still paths, and all else is fit for JSON."""
        options = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name in _ALWAYS_IN_RECIPE
            or (field.name not in _NEVER_IN_RECIPE and getattr(self, field.name) != field.default)
        }
        options |= {name: {"code": own.digest} for name, own in options.items() if isinstance(own, Code)}
        if self.classes is not None and not self.external_detector and self.class_names is None:
            with suppress(ValueError):  # they may be names from a file of detections
                options["classes"] = coco_numbers(self.classes)
        return options


def _is_onnx(weights: Path | None) -> bool:
    return weights is not None and weights.suffix.lower() == ".onnx"


def load_detector(networks: Networks, device: str, **yolox: Any) -> Any:
    """The detector that `networks` names. `yolox` are further arguments for the built-in one, and reach no other.

    It is called as `detector(frames, min_score)` with `[H, W, 3]` uint8 RGB tensors, and gives `[M, 6]` for each.
    Its `class_names` are by number, and those of a callable may grow as it runs. If `looks_back`, it is CenterTrack++,
    which takes the previous frames too. Unless it `needs_full_frames`, it may be given one frame at a time from several
    threads. It has a `description`, and a user's own also has `advice` for when it finds nothing.
    """
    names, weights = dict(networks.class_names or ()), networks.detector_weights
    if isinstance(networks.detector, Code):
        from mpt_torch.vision.external.callables import CallableDetector

        return CallableDetector(networks.detector, networks.classes, names)
    if weights and _is_onnx(weights):
        from mpt_torch.vision.external.onnx_detector import OnnxDetector

        layout = networks.detector_layout or _LAYOUT_OF_STYLE.get(networks.detector_style)
        options: dict[str, Any] = {"layout": layout, "pixels": networks.detector_pixels, "size": networks.detector_size}
        return OnnxDetector(weights, device, classes=networks.classes, class_names=names, **options)
    return _load_built_in(networks, networks.detector, device, yolox)


def _load_built_in(networks: Networks, name: str | None, device: str, yolox: dict[str, Any]) -> Any:
    from mpt_torch.vision.centertrack import CenterTrackDetector, is_centertrack

    given, weights = dict(networks.class_names or ()), networks.detector_weights
    classes = resolve_classes(networks.classes or (0,), given) or tuple(given or COCO_NAMES)
    options: dict[str, Any] = {"size": networks.detector_size, "classes": classes}
    detector: Any
    if looks_back := weights is not None and is_centertrack(weights):
        detector = CenterTrackDetector(str(weights), device, tracked_box=networks.tracked_box, **options)
    else:
        from mpt_torch.vision.detector import Detector

        detector = Detector(name, weights, device, **options | {"style": networks.detector_style} | yolox)
    people_only = looks_back or detector.style == "bytetrack"
    names = given or (COCO_NAMES if people_only or detector.class_count == len(COCO_NAMES) else {})
    detector.class_names = {number: names[number] for number in classes if number in names}
    detector.looks_back, detector.needs_full_frames = looks_back, looks_back
    return detector


def load_embedder(networks: Networks, device: str, **torchreid: Any) -> Any:
    """The embedder that `networks` names. `torchreid` are further arguments for the built-in one.

    It is called as `embedder(frames, boxes)`, with `[M, 4]` for each frame, and gives unit rows `[M, dim]` for each.
    """
    if isinstance(networks.reid, Code):
        from mpt_torch.vision.external.callables import CallableEmbedder

        return CallableEmbedder(networks.reid)
    if networks.reid_weights and _is_onnx(networks.reid_weights):
        from mpt_torch.vision.external.onnx_embedder import OnnxEmbedder

        return OnnxEmbedder(networks.reid_weights, device, pixels=networks.reid_pixels, size=networks.reid_size)
    from mpt_torch.vision.embedder import Embedder

    return Embedder(networks.reid, networks.reid_weights, device, **torchreid)

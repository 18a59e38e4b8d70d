"""Which networks a job uses: reading the options that name them, and loading them."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpt_torch.options import NetworkOptions, checked, flag_name
from mpt_torch.system.quantities import parse_size
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.classes import COCO_NAMES, read_class_names, resolve_classes, split_classes
from mpt_torch.vision.external.code import Code, NamedCode, PassedCode, names_code
from mpt_torch.vision.observations import Detector, Embedder
from mpt_torch.vision.profiles import PROFILES

_SIDES = {"detector_size": (32, 4096), "reid_size": (8, 1024)}
_ONLY_FOR_ONNX = {"detector": ("detector_layout", "detector_pixels"), "reid": ("reid_pixels", "reid_size")}
_NOT_FOR_CODE = {"detector": ("detector_weights", "detector_size", "detector_style"), "reid": ("reid_weights",)}
_WEIGHTS = (".onnx", ".pth", ".pt", ".safetensors")
_LAYOUT_OF_STYLE: dict[str | None, str] = {"coco": "yolox", "bytetrack": "bytetrack"}


@dataclass(frozen=True)
class Networks(NetworkOptions):
    """The options that say how frames are looked at, checked and parsed."""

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


def _is_onnx(weights: Path | None) -> bool:
    return weights is not None and weights.suffix.lower() == ".onnx"


def load_detector(networks: Networks, device: str, pixels: float | None = None) -> Detector:
    """Load the detector that `networks` names. `pixels` is as for `YoloxDetector`, and reaches no other."""
    names, weights, size = dict(networks.class_names or ()), networks.detector_weights, networks.detector_size
    if isinstance(networks.detector, Code):
        from mpt_torch.vision.external.callables import CallableDetector

        return CallableDetector(networks.detector, networks.classes, names)
    options: dict[str, Any]
    if weights and _is_onnx(weights):
        from mpt_torch.vision.external.onnx_detector import OnnxDetector

        layout = networks.detector_layout or _LAYOUT_OF_STYLE.get(networks.detector_style)
        options = {"layout": layout, "pixels": networks.detector_pixels, "size": size}
        return OnnxDetector(weights, device, classes=networks.classes, class_names=names, **options)
    from mpt_torch.vision.centertrack import CenterTrackDetector, is_centertrack
    from mpt_torch.vision.yolox import YoloxDetector

    classes = resolve_classes(networks.classes or (0,), names) or tuple(names or COCO_NAMES)
    options = {"size": size, "classes": classes, "half": networks.half}
    if weights and is_centertrack(weights):
        options |= {"tracked_box": networks.tracked_box, "class_name": names.get(0, COCO_NAMES[0])}
        return CenterTrackDetector(weights, device, **options)
    options |= {"style": networks.detector_style, "pixels": pixels, "engine": networks.engine, "class_names": names}
    return YoloxDetector(networks.detector, weights, device, **options)


def load_embedder(networks: Networks, device: str) -> Embedder:
    """Load the embedder that `networks` names."""
    if isinstance(networks.reid, Code):
        from mpt_torch.vision.external.callables import CallableEmbedder

        return CallableEmbedder(networks.reid)
    if networks.reid_weights and _is_onnx(networks.reid_weights):
        from mpt_torch.vision.external.onnx_embedder import OnnxEmbedder

        return OnnxEmbedder(networks.reid_weights, device, pixels=networks.reid_pixels, size=networks.reid_size)
    from mpt_torch.vision.embedder import TorchreidEmbedder

    return TorchreidEmbedder(networks.reid, networks.reid_weights, device, engine=networks.engine, half=networks.half)


def fetch_weights(profile: str, device: str, detector: str | None = None, reid: str | None = None) -> Iterator[Path]:
    """Yield the files that such a job needs, once each is in the cache. The device need not be in this machine."""
    from mpt_torch.vision.embedder import published_embedder
    from mpt_torch.vision.yolox import published_detector

    if (kind := device.partition(":")[0]) not in ("auto", "cpu", "cuda", "mps"):
        raise ValueError(f"--device is auto, cpu, cuda or mps, not {device!r}")
    yield published_detector(detector)  # also beside a GPU, which `auto` may have to pass over
    if kind in ("auto", "cuda") and detector is None:
        yield published_detector(PROFILES[profile].gpu_detector)
    if reid != "none":
        yield published_embedder(reid)


def networks_of(given: Mapping[str, Any], lasting: bool = True) -> Networks:
    """Read the networks' options, given as text or as Python values. `lasting` is as for `PassedCode.of`."""
    options = checked(NetworkOptions, given)
    for role in ("detector", "reid"):
        _settle_model(options, role, lasting)
    for name, (least, most) in _SIDES.items():
        if name in options:
            options[name] = height, width = parse_size(options[name], flag_name(name))
            if min(height, width) < least or max(height, width) > most:
                what = name.replace("_", " ")
                raise ValueError(f"a {what} has sides of {least} to {most} pixels, unlike {height}x{width}")
    if "classes" in options:
        options["classes"] = split_classes(options["classes"])
    if "class_names" in options:
        options["class_names"] = tuple(sorted(read_class_names(options["class_names"]).items()))
    return Networks(**options)


def _settle_model(options: dict[str, Any], role: str, lasting: bool) -> None:
    """Tell a built-in model's name from code and from a file, and refuse options that would do nothing."""
    model, weights = options.get(role), f"{role}_weights"
    if isinstance(model, str | os.PathLike):
        options[role] = model = os.fspath(model)
        if model.lower().endswith(_WEIGHTS) and weights not in options:
            options[weights] = options.pop(role)
        elif names_code(model):
            options[role] = NamedCode.of(model, flag_name(role))
    elif callable(model):
        options[role] = PassedCode.of(model, lasting)
    elif model is not None:
        raise TypeError(f"{role} is a name or a callable, not {type(model).__name__}")
    if weights in options:
        options[weights] = Path(options[weights]).expanduser().absolute()
    if isinstance(options.get(role), Code) and (idle := [name for name in _NOT_FOR_CODE[role] if name in options]):
        raise ValueError(f"{flag_name(idle[0])} does not reach your function {options[role].label}; leave it out")
    is_onnx = weights in options and options[weights].suffix.lower() == ".onnx"
    if not is_onnx and (idle := [name for name in _ONLY_FOR_ONNX[role] if name in options]):
        raise ValueError(f"{flag_name(idle[0])} is for an ONNX file, given with {flag_name(weights)}")

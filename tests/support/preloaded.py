"""The slow imports of a job on videos, for a fork server to do once."""

from importlib import import_module

from mpt_torch.vision.libraries import import_models

for _name in ("archive.video_reader", "archive.run", "vision.camera", "vision.detector", "vision.embedder"):
    import_module(f"mpt_torch.{_name}")
import_module("tests.support.archives")
import_models("yolox.config")
import_models("torchreid.reid.models")

"""Importing the model libraries on machines without a display."""

import importlib
import sys
import warnings
from types import ModuleType


class _AbsentOpenCV(ModuleType):
    """Answers what those libraries ask as they load: they read constants, and turn OpenCV's threads off."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return 0 if name.isupper() else self if name == "ocl" else lambda *_: None


def import_models(name: str) -> ModuleType:
    """Import a module of YOLOX or torchreid.

    Both import OpenCV for their training and drawing code, and OpenCV does not load where libGL is missing, as in
    most containers. Their networks never call it, so there a placeholder stands in while they are imported.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torchreid warns of a ranking extension that is not used here
        try:
            importlib.import_module("cv2")
        except ImportError:
            sys.modules["cv2"] = _AbsentOpenCV("cv2")
            try:
                return importlib.import_module(name)
            finally:
                del sys.modules["cv2"]
        return importlib.import_module(name)

"""Importing the model libraries on machines without a display."""

import importlib
import sys
import warnings
from types import ModuleType
from unittest.mock import MagicMock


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
            sys.modules["cv2"] = MagicMock()
            try:
                return importlib.import_module(name)
            finally:
                del sys.modules["cv2"]
        return importlib.import_module(name)

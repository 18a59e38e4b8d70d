import os
from pathlib import Path

import pytest
import torch

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["MPT_BACKGROUND_COMPILE"] = "0"
torch.set_num_threads(1)
SHARED = Path(os.environ.get("MPT_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder with real `data/` and `weights/`."""
    if not (SHARED / "data").is_dir():
        reason = f"no real data in {SHARED}; set MPT_SHARED to a folder with data/ and weights/"
        (pytest.fail if os.environ.get("MPT_REQUIRE_DATA") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """A download that a test did not set up fails on the spot, without touching the network."""
    monkeypatch.setenv("MPT_WEIGHTS_URL", "file:///no-downloads-in-tests")

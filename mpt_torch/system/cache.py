"""Where downloaded weights and compiled steps are kept."""

import os
from pathlib import Path


def cache_dir(kind: str) -> Path:
    """`kind` under `$MPT_CACHE`, or else under the user's cache folder. It may not exist yet."""
    if root := os.environ.get("MPT_CACHE"):
        return Path(root) / kind
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpt_torch" / kind

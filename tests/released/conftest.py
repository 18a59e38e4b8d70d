import json
import shutil
from pathlib import Path

import pytest

from tests.released.record import freeze_times


@pytest.fixture
def released(tmp_path, monkeypatch):
    """What the release offered. The files that it wrote are in the working folder."""
    shutil.unpack_archive(Path(__file__).with_name("a367852.zip"), tmp_path)
    freeze_times(tmp_path / "walk")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("offered.json").read_text())

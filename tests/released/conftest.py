import json
import shutil
from pathlib import Path

import pytest

from tests.released.record import freeze_times


@pytest.fixture(params=["a367852", "398d699"])
def release(request):
    return request.param


@pytest.fixture
def released(release, tmp_path, monkeypatch):
    """What the release offered. The files that it wrote are in the working folder."""
    shutil.unpack_archive(Path(__file__).with_name(f"{release}.zip"), tmp_path)
    freeze_times(tmp_path / "walk", tmp_path / "video")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("offered.json").read_text())

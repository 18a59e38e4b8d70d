"""`mpt fetch`, from a mirror in a folder."""

import pytest

from tests.support.commands import mpt


@pytest.fixture
def mirror(shared, tmp_path, monkeypatch):
    (folder := tmp_path / "mirror").mkdir()
    (folder / "yolox_nano.pth").symlink_to(shared / "weights/yolox_nano_coco.pth")
    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("MPT_WEIGHTS_URL", folder.as_uri())
    return folder


@pytest.mark.filterwarnings("ignore:the mirror's")
def test_it_fetches_for_a_device_that_this_machine_lacks(mirror, tmp_path):
    assert "yolox_nano.pth" in mpt("fetch", "--device", "cpu", "--reid", "none")
    assert (tmp_path / "cache/weights/yolox_nano.pth").is_file()
    for profile, name in (("balanced", "yolox_s"), ("accurate", "yolox_l")):
        with pytest.raises(OSError, match=f"could not download {name}.pth"):
            mpt("fetch", "--device", "cuda", "--profile", profile)
    with pytest.raises(OSError, match="osnet_x0_25_msmt17"):
        mpt("fetch", "--device", "mps")


@pytest.mark.parametrize(("option", "message"), [("--device", "auto, cpu, cuda or mps"), ("--detector", "unknown")])
def test_a_wrong_name_is_refused(mirror, option, message):
    with pytest.raises(ValueError, match=message):
        mpt("fetch", option, "gpu")

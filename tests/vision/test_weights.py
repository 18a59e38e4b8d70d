import functools
import hashlib
import http.server
import os
import threading

import pytest
import torch

from mpt_torch.vision import weights
from mpt_torch.vision.weights import cached_weights, load_weights
from tests.support.serving import Camera, whole_file


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for the download site, on 127.0.0.1."""
    (site := tmp_path / "site").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MPT_WEIGHTS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
        yield site
        server.shutdown()


def test_weights_are_downloaded_once(served):
    torch.save({"model": {"module.w": torch.ones(2)}}, served / "net.pth")
    path = cached_weights("net.pth", "unused", "--weights")
    (served / "net.pth").unlink()
    assert cached_weights("net.pth", "unused", "--weights") == path
    assert load_weights(path)["w"].tolist() == [1, 1]


@pytest.mark.parametrize("content", [None, "<html>Please sign in</html>"])
def test_a_failed_download_says_which_file_to_put_where(served, tmp_path, content):
    if content:
        (served / "net.pth").write_text(content)
    with pytest.raises(OSError, match=f"put it at {tmp_path}/cache/weights/net.pth, or name a file with --weights"):
        cached_weights("net.pth", "unused", "--weights")
    assert not list((tmp_path / "cache/weights").iterdir())


def refused(reason, tmp_path, url="unused", name="net.pth", **options):
    with pytest.raises(OSError, match=reason) as caught:
        cached_weights(name, url, "--weights", **options)
    assert not list((tmp_path / "cache/weights").iterdir())
    return str(caught.value)


def test_the_authors_address_must_give_the_published_file(served, tmp_path, monkeypatch):
    url = f"{os.environ['MPT_WEIGHTS_URL']}/net.pth"
    monkeypatch.delenv("MPT_WEIGHTS_URL")
    torch.save({"w": torch.ones(2)}, served / "net.pth")
    content = (served / "net.pth").read_bytes()
    monkeypatch.setitem(weights._PUBLISHED, "net.pth", (len(content), hashlib.sha256(content).hexdigest()))
    torch.save({"w": torch.ones(200)}, served / "net.pth")
    refused("published SHA-256", tmp_path, url)
    (served / "net.pth").write_bytes(content)
    assert cached_weights("net.pth", url, "--weights").read_bytes() == content


def test_the_published_digest_is_that_of_the_real_file(shared, served, tmp_path):
    name = "osnet_x0_25_msmt17.pth"
    content = bytearray((shared / "weights" / name).read_bytes())
    content[2_000_000] ^= 1
    (served / name).write_bytes(content)
    refused("published SHA-256", tmp_path, name=name)
    content[2_000_000] ^= 1
    (served / name).write_bytes(content)
    assert cached_weights(name, "unused", "--weights", check=pytest.fail).read_bytes() == content


def test_a_mirrors_own_copy_must_be_whole_and_of_that_model(served, tmp_path):
    def check(path):
        if "w" not in load_weights(path):
            raise ValueError("it does not fit")

    torch.save({"other": torch.ones(2)}, served / "net.pth")
    refused("another model", tmp_path, check=check)
    torch.save({"w": torch.ones(5000)}, served / "net.pth")
    content = (served / "net.pth").read_bytes()
    (served / "net.pth").write_bytes(content[:10_000] + b"x" + content[10_001:])
    refused("damaged", tmp_path, check=check)
    (served / "net.pth").write_bytes(content[:10_000])
    refused("not a checkpoint", tmp_path, check=check)
    (served / "yolox_nano.pth").write_bytes(content)
    with pytest.warns(UserWarning, match="not the published file"):
        assert cached_weights("yolox_nano.pth", "unused", "--weights", check).exists()


def test_a_cut_download_is_not_kept_and_the_mirrors_password_is_not_shown(served, tmp_path, monkeypatch):
    with Camera(whole_file(bytes(1000), cut=400)) as server:
        monkeypatch.setenv("MPT_WEIGHTS_URL", f"http://me:SECRET@127.0.0.1:{server.port}")
        assert "SECRET" not in refused("ended after 400 of 1,000 bytes", tmp_path)


def test_a_checkpoint_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"model": Payload()}, tmp_path / "bad.pth")
    with pytest.raises(ValueError, match="could run code"):
        load_weights(tmp_path / "bad.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [b"", b"junk", b"<html>", b"\x80\x02}K\x01R."])
def test_junk_is_no_checkpoint(tmp_path, content):
    (tmp_path / "junk.pth").write_bytes(content)
    with pytest.raises(ValueError, match=r"junk\.pth is damaged"):
        load_weights(tmp_path / "junk.pth")

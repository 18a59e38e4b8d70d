import functools
import http.server
import os
import threading

import pytest
import torch

from mpt_torch.vision.weights import cached_weights, load_weights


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

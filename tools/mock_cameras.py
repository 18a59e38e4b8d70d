"""Cameras on 127.0.0.1 for trying `mpt serve`, a detector for their walker, and the service as a child process."""

import io
import itertools
import json
import re
import socketserver
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

GATE, PORCH = [80, 0, 80, 96], [[100, 0], [130, 0], [130, 96], [100, 96]]
WALKER_FLAGS = ["--detector", f"{Path(__file__).resolve()}:detect", "--reid", "none", "--cmc", "none"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def detect(frames: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Find the walker, who is all that is red."""
    found = []
    for frame in frames:
        red = frame[:, :, 0] > 150
        xs, ys = np.flatnonzero(red.any(0)), np.flatnonzero(red.any(1))
        found.append(np.array([[xs[0], ys[0], xs[-1] + 1, ys[-1] + 1, 0.9]]) if len(xs) else np.zeros((0, 5)))
    return found


def walker() -> list[bytes]:
    """Parts of Motion JPEG, in which somebody walks to the right through the gate and the porch, and is then gone."""
    parts = []
    for left in [*range(3, 136, 6), *[None] * 7]:
        image = np.full((96, 160, 3), 60, np.uint8)
        if left is not None:
            image[24:80, left : left + 24] = (230, 30, 30)
        Image.fromarray(image).save(buffer := io.BytesIO(), "JPEG", quality=90)
        head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {buffer.tell()}\r\n\r\n"
        parts.append(head.encode() + buffer.getvalue() + b"\r\n")
    return parts


class MockCamera(socketserver.ThreadingTCPServer):
    """Sends `frames` in a loop over HTTP, to each connection from the first. `state` is "up", "down" or "stalled"."""

    daemon_threads = True

    def __init__(
        self, frames: Sequence[bytes], rate: float, kind: str = "multipart/x-mixed-replace; boundary=frame"
    ) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.frames, self.rate, self.kind, self.state = frames, rate, kind, "up"
        self.address = f"http://127.0.0.1:{self.server_address[1]}/"
        self.connections = 0
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(OSError):
            request.recv(4096)
            self.connections += 1
            request.sendall(f"HTTP/1.0 200 OK\r\nContent-Type: {self.kind}\r\n\r\n".encode())
            due = time.monotonic()
            for frame in itertools.cycle(self.frames):
                if self.state == "down":
                    return
                if self.state == "up":
                    request.sendall(frame)
                due = max(due + 1 / self.rate, time.monotonic() - 1)
                time.sleep(max(due - time.monotonic(), 0))

    def __exit__(self, *_: object) -> None:
        self.state = "down"
        self.shutdown()
        self.server_close()


class Served(AbstractContextManager["Served"]):
    """`mpt serve` on `folder/site.yaml` and a free port. It writes to `folder/store`, and logs to `folder/log`."""

    def __init__(self, folder: Path, *flags: object) -> None:
        self.log = folder / "log"
        self._log_start = self.log.stat().st_size if self.log.exists() else 0
        command = ["-m", "mpt_torch", "serve", folder / "site.yaml", "-o", folder / "store", "--port", 0, *flags]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen([sys.executable, *map(str, command)], stdout=log, stderr=log)
        self.url = ""

    def __enter__(self) -> "Served":
        while not (found := re.search(rb"serving (http://\S+)/\n", self.log.read_bytes()[self._log_start :])):
            if self.process.poll() is not None:
                raise RuntimeError(f"the service has ended:\n{self.log.read_text()[-3000:]}")
            time.sleep(0.05)
        self.url = found[1].decode()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()

    def read(self, path: str) -> bytes:
        """The body of a GET request."""
        with _DIRECT.open(self.url + path, timeout=30) as response:
            return response.read()

    def get(self, path: str) -> Any:
        """The JSON of a GET request."""
        return json.loads(self.read(path))


def write_site(folder: Path, addresses: Sequence[str], **more: Any) -> None:
    """Write `site.yaml`, with the gate and the porch for the cameras cam0, cam1 and so on."""
    sources = {f"cam{index}": {"address": address} for index, address in enumerate(addresses)}
    folder.mkdir(parents=True, exist_ok=True)
    site = {"lines": {"gate": GATE}, "zones": {"porch": PORCH}, "sources": sources, **more}
    (folder / "site.yaml").write_text(json.dumps(site))

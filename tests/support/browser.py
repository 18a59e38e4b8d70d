"""Chromium, driven through its debugging pipe. It can reach nothing but this machine."""

import base64
import itertools
import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.serving import wait_for

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
FLAGS += " --disable-component-update --remote-debugging-pipe --window-size=1400,1000"


def program(name):
    """A program's path. Without it the test is skipped, or fails where everything must run."""
    if not (path := shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")):
        (pytest.fail if os.environ.get("MPT_REQUIRE_DATA") else pytest.skip)(f"{name} is not on PATH")
    return path


class Tab:
    def __init__(self, process):
        self.process, self.numbers, self.session, self.notices = process, itertools.count(1), {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Runtime.enable")
        self.call("Network.enable")

    def call(self, method, **params):
        message = {"id": next(self.numbers), "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while True:
            text = b"".join(itertools.takewhile(lambda byte: byte not in b"\0", iter(self._byte, None)))
            if (answer := json.loads(text)).get("id") == message["id"]:
                return answer["result"]
            self.notices.append(answer)

    def _byte(self):
        return self.process.stdout.read(1)

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)["result"].get(
            "value"
        )

    def wait(self, script):
        wait_for(lambda: self.value(script), 60)

    def click(self, selector, across=0.5, down=0.5):
        """Click with the mouse, at these shares of an element's width and height."""
        found = f"document.querySelector({json.dumps(selector)})"
        box = self.value(f"{found}.scrollIntoView({{block: 'nearest'}}); {found}.getBoundingClientRect().toJSON()")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def browser_tab(folder):
    flags = [*FLAGS.split(), *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={folder}"]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program("chromium"), *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()

import http.client
import json
from contextlib import ExitStack

import pytest

from mpt_torch.service.plan import PlanFile
from mpt_torch.service.running import Service
from mpt_torch.service.web import bound_socket, serving
from tests.support.serving import wait_for
from tests.support.walking import ScriptedFeed, options_for

SITE = """\
# The shop
sources:
  door:  # the front
    address: rtsp://admin:${DOOR_PASSWORD}@127.0.0.1:1/main
    lines: {gate: [80, 0, 80, 96]}
    zones:
      porch: [[100, 0], [130, 0], [130, 96], [100, 96]]
"""


class Running(ExitStack):
    """The service with its web server, on scripted cameras. The test's thread ticks it."""

    def __init__(self, folder, site=SITE, token=None, **options):
        super().__init__()
        self.path, self.feeds = folder / "site.yaml", {}
        self.path.write_text(site)
        chosen = options_for(folder / "store", **options)
        self.service = self.enter_context(Service(PlanFile(self.path), chosen, self._connect))
        listener = self.enter_context(bound_socket("127.0.0.1", 0))
        self.port = listener.getsockname()[1]
        self.enter_context(serving(self.service, listener, token))

    def _connect(self, address):
        self.feeds[address.name] = ScriptedFeed(address.name, [])
        return self.feeds[address.name]

    def until(self, condition):
        wait_for(lambda: self.service.tick() or condition())

    def show(self, name, frames, stored=True):
        self.feeds[name].frames += frames
        while self.feeds[name].frames:
            self.service.tick()
        wait_for(lambda: not stored or not self.service.events.waiting)

    def ask(self, path, method="GET", body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if isinstance(body, dict):
            body, headers = json.dumps(body), {"content-type": "application/json", **headers}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request(method, path, body, headers)
        with connection.getresponse() as response:
            response.body = response.read()
        connection.close()
        return response

    def get(self, path):
        return json.loads(self.ask(path).body)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts the service on a site file's text, by default one with the camera `door`."""
    monkeypatch.setenv("DOOR_PASSWORD", "hunter2secret")
    with ExitStack() as stack:
        yield lambda *site, **options: stack.enter_context(Running(tmp_path, *site, **options))

"""Events reach a real broker and a webhook at least once, and a receiver that is away stalls nothing."""

import base64
import json
import socket
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from mpt_torch.service.delivery import Delivery, Receiver
from mpt_torch.service.events import EventLog
from tests.support.browser import program
from tests.support.serving import Camera, stalled, wait_for
from tests.support.walking import passages


def is_open(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@contextmanager
def broker(folder, port, messages):
    """Mosquitto, with a subscriber that appends to `messages`."""
    (folder / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    process = subprocess.Popen([program("mosquitto"), "-c", folder / "broker.conf"], stderr=subprocess.DEVNULL)
    client, ready = Client(CallbackAPIVersion.VERSION2), threading.Event()
    client.on_subscribe = lambda *_: ready.set()
    client.on_message = lambda _, __, message: messages.append((message.topic, json.loads(message.payload)["number"]))
    try:
        wait_for(lambda: is_open(port))
        client.connect("127.0.0.1", port)
        client.subscribe("#", 1)
        client.loop_start()
        assert ready.wait(60)
        yield
    finally:
        client.disconnect()
        client.loop_stop()
        process.kill()
        process.wait()


def test_a_broker_that_was_away_gets_what_it_missed(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, messages = free.getsockname()[1], []
    receiver = Receiver.of("mqtt", f"mqtt://me:secret@127.0.0.1:{port}", "shop/events/")
    with EventLog(tmp_path / "events.sqlite") as events:
        with broker(tmp_path, port, messages):
            delivery = Delivery(receiver, events)
            events.add("crossing", "a+b", 0, {})
            wait_for(lambda: messages and not delivery.backlog)
        for _ in range(250):
            events.add("visit", "door", 0, {})
        wait_for(lambda: delivery.fault and delivery.backlog == 250)
        delivery.stop(60)
    with broker(tmp_path, port, messages), EventLog(tmp_path / "events.sqlite") as events:
        delivery = Delivery(receiver, events)
        wait_for(lambda: len(messages) >= 251)
        delivery.stop(60)
    assert messages == [("shop/events/a_b/crossing", 1), *(("shop/events/door/visit", at) for at in range(2, 252))]


def test_a_webhook_gets_each_event_again_until_it_takes_it_and_cannot_redirect(tmp_path):
    statuses, seen = iter([200, 307, 204, 200]), []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            number = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["number"]
            seen.append((number, self.path, base64.b64decode(self.headers["Authorization"].split()[1])))
            self.send_response(next(statuses))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, EventLog(tmp_path / "events.sqlite") as events:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        delivery = Delivery(Receiver.of("webhook", f"http://me:p%40ss@127.0.0.1:{server.server_port}/in?a=1"), events)
        for _ in range(3):
            events.add("visit", "door", 0, {})
        wait_for(lambda: events.delivered.get("webhook") == 3)
        delivery.stop(60)
        server.shutdown()
    assert seen == [(number, "/in?a=1", b"me:p@ss") for number in (1, 2, 2, 3)]


def test_receivers_that_never_answer_stall_nothing(start):
    with Camera(stalled) as silent:
        events = f"events: {{mqtt: 'mqtt://127.0.0.1:{silent.port}', webhook: 'http://127.0.0.1:{silent.port}/'}}\n"
        running = start(events + "sources: {door: {address: '0', lines: {gate: [80, 0, 80, 96]}}}")
        running.show("door", passages(3))
        assert len(running.get("/api/events")) == 3
        assert b'mpt_delivery_backlog{receiver="webhook"} 3' in running.ask("/metrics").body


@pytest.mark.parametrize("address", ["secret", "file:///secret", "http://", "http://a:secret", "http://a/se cret"])
def test_a_wrong_address_is_refused_without_being_quoted(address):
    with pytest.raises(ValueError, match=r"^`webhook` must be an address such as http://HOST:PORT$"):
        Receiver.of("webhook", address)

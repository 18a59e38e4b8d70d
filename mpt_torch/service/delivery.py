"""Sending the log's events on, in order and at least once, to an MQTT broker or a webhook."""

import base64
import http.client
import json
import re
import ssl
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from mpt_torch import __version__
from mpt_torch.service.events import EventLog
from mpt_torch.system.terminal import log

# Takes events as numbers and JSON, and yields each number once the receiver has confirmed it.
Send = Callable[[Sequence[tuple[int, str]]], Iterator[int]]
_SCHEMES = {"mqtt": ("mqtt", "mqtts"), "webhook": ("http", "https")}
_TIMEOUT, _FIRST_RETRY, _LAST_RETRY = 10.0, 0.5, 10.0  # seconds
_AT_ONCE = 100


class RefusedError(Exception):
    """The receiver has not taken an event. The text is ours, and so holds nothing secret."""


@dataclass(frozen=True)
class Receiver:
    """Where events go."""

    kind: str  # mqtt or webhook
    address: SplitResult = field(repr=False)
    topic: str = "mpt"

    @classmethod
    def of(cls, kind: str, text: str, topic: str | None = None) -> "Receiver":
        """Check an address. Errors quote nothing of it."""
        try:
            address = urlsplit(text.strip())
            sound = address.scheme in _SCHEMES[kind] and address.hostname and address.port != 0
        except ValueError:
            sound = False
        if not sound or (kind == "webhook" and re.search(r"[^!-~]", address.path + address.query)):
            raise ValueError(f"`{kind}` must be an address such as {_SCHEMES[kind][0]}://HOST:PORT")
        if topic and re.search(r"[+#\x00]", topic):
            raise ValueError("`mqtt_topic` cannot hold + or #")
        return cls(kind, address, topic.rstrip("/") if topic else "mpt")


class Delivery:
    """A thread that keeps one receiver supplied. If that is slow or away, its events wait in the log.

    Attributes:
        fault: why the last attempt failed, or None.
    """

    def __init__(self, receiver: Receiver, events: EventLog) -> None:
        self.receiver, self._events = receiver, events
        self.fault: str | None = None
        self._delay, self._stopping = _FIRST_RETRY, threading.Event()
        self._thread = threading.Thread(target=self._run, name=receiver.kind, daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        """How many stored events the receiver has yet to confirm."""
        return self._events.last - self._events.delivered.get(self.receiver.kind, 0)

    def stop(self, patience: float = 0.0) -> None:
        """Ask the thread to end, and wait that many seconds for it."""
        self._stopping.set()
        self._thread.join(patience)

    def _run(self) -> None:
        kind, address = self.receiver.kind, self.receiver.address
        while not self._stopping.is_set():
            try:
                self._deliver(_broker(address, self.receiver.topic) if kind == "mqtt" else _webhook(address))
            except Exception as error:  # whatever a receiver answers, delivery goes on
                if self._stopping.is_set():
                    return
                # A library's own text may quote the address or the receiver's answer.
                told = str(error) if isinstance(error, RefusedError) else getattr(error, "strerror", None)
                reason = "no answer" if isinstance(error, TimeoutError) else told or type(error).__name__
                if reason != self.fault:
                    log(f"{kind}: {reason}; its events wait in the log")
                self.fault = reason
                self._stopping.wait(self._delay)
                self._delay = min(2 * self._delay, _LAST_RETRY)

    def _deliver(self, connection: AbstractContextManager[Send]) -> None:
        kind, delivered = self.receiver.kind, self._events.delivered
        with connection as send:
            while not self._stopping.is_set():
                for number in send(self._events.after(delivered.get(kind, 0), _AT_ONCE, wait=0.5)):
                    if self._stopping.is_set():
                        return
                    delivered[kind] = number
                    self._recover()
                self._recover()  # a broker may be back while there is nothing to send

    def _recover(self) -> None:
        if self.fault:
            log(f"{self.receiver.kind}: events are delivered again")
        self.fault, self._delay = None, _FIRST_RETRY


@contextmanager
def _webhook(address: SplitResult) -> Iterator[Send]:
    """Each event is one POST. Redirections are not followed, since they lead where the user has not named."""
    kind = http.client.HTTPSConnection if address.scheme == "https" else http.client.HTTPConnection
    headers = {"Content-Type": "application/json", "User-Agent": f"mpt/{__version__}", "Connection": "close"}
    if address.username is not None:
        login = f"{unquote(address.username)}:{unquote(address.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    target = (address.path or "/") + (f"?{address.query}" if address.query else "")
    connection = kind(address.hostname or "", address.port or kind.default_port, timeout=_TIMEOUT)

    def send(events: Sequence[tuple[int, str]]) -> Iterator[int]:
        for number, text in events:
            with closing(connection):
                connection.request("POST", target, text.encode(), headers)
                with connection.getresponse() as response:
                    status = response.status
            if not 200 <= status < 300:
                raise RefusedError(f"it answered with status {status}")
            yield number

    yield send


@contextmanager
def _broker(address: SplitResult, topic: str) -> Iterator[Send]:
    """Each event is one message with QoS 1, under the `topic`, its source and its kind."""
    client, answered = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False), threading.Event()
    answers: list[ReasonCode] = []

    def on_connect(_client: Client, _data: object, _flags: object, reason: ReasonCode, _properties: object) -> None:
        answers.append(reason)
        answered.set()

    client.on_connect = on_connect
    if address.username is not None:
        client.username_pw_set(unquote(address.username), unquote(address.password or "") or None)
    if address.scheme == "mqtts":
        client.tls_set_context(ssl.create_default_context())

    def send(events: Sequence[tuple[int, str]]) -> Iterator[int]:
        if not client.is_connected():
            raise RefusedError("the connection has ended")
        messages = []
        for number, text in events:
            event = json.loads(text)
            messages.append((number, client.publish(f"{topic}/{_level(event['source'])}/{event['kind']}", text, 1)))
        for number, message in messages:
            if not message.rc:
                message.wait_for_publish(_TIMEOUT)
            if message.rc or not message.is_published():
                raise RefusedError("the broker has not confirmed an event")
            yield number

    client.connect(address.hostname or "", address.port or (8883 if address.scheme == "mqtts" else 1883))
    client.loop_start()
    try:
        if not answered.wait(_TIMEOUT):
            raise TimeoutError
        if answers[0].is_failure:
            raise RefusedError(f"the broker refuses the connection ({answers[0]})")
        yield send
    finally:
        client.on_connect = None
        client.disconnect()
        client.loop_stop()


def _level(name: str) -> str:
    """Make a name one level of a topic."""
    return re.sub(r"[/+#\x00-\x1f\x7f-\x9f]", "_", name)

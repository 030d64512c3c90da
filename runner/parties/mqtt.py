"""The live transport: an MQTT 5 broker, which is trusted no more than a folder.

A message is retained at TOPIC/KIND/STEP/NAME, so a party that comes late finds it. TOPIC/steps/KIND/STEP marks a
step that has any. A broker that restarts may have lost them all, so each party then sends its latest ones again.

A broker handles a client's packets in order. So once an echo of our own comes back, it holds all that we sent before,
and we hold all that it had retained for our subscriptions. That one round trip stands in for MQTT's acknowledgements.
"""

import hashlib
import secrets
import socket
import threading
import time
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.runner.parties.transport import Parcel

PORTS = {"mqtt": 1883, "mqtts": 8883}
FIRST_PATIENCE, PATIENCE = 5.0, 300.0  # seconds that a broker may be away: at the start, and later
ECHO_SECONDS = 1.0  # after which an echo is taken as lost
GATHER_SECONDS = 0.02  # between two returns from `wait`, so that a server does not wake for every report
KEEP_ALIVE = 15  # seconds
LARGEST_PACKET = 1 << 26  # the broker does not pass on a larger one
OUTBOX_BYTES, INBOX_BYTES = 1 << 23, 1 << 28  # of what is kept to send again, and of one step's messages
ENTRY_BYTES = 200  # that a kept message takes besides its content
WATCHED_STEPS = 3  # of each kind


@dataclass
class _Inbox:
    """What has arrived for one kind and step, by place. A message of over `limit` bytes is kept as None."""

    limit: int
    messages: dict[str, bytes | None] = field(default_factory=dict)
    size: int = 0

    def add(self, topic: str, content: bytes) -> None:
        # Anyone may write to a topic, so each version is a message of its own.
        kept = content if len(content) <= self.limit else None
        place = topic if kept is None else f"{topic} ({hashlib.sha256(kept).hexdigest()[:16]})"
        if place not in self.messages and self.size < INBOX_BYTES:
            self.messages[place] = kept
            self.size += ENTRY_BYTES + len(place) + len(kept or b"")


class Broker:
    """A `Transport` for mqtt://[USER:PASSWORD@]HOST[:PORT]/TOPIC, or mqtts:// for TLS.

    paho's thread receives, and connects again after a failure. A call waits for that, up to PATIENCE.
    """

    def __init__(self, address: str) -> None:
        try:
            url = urlsplit(address)
            host, port, self._root = url.hostname, url.port or PORTS[url.scheme], unquote(url.path).strip("/")
        except (KeyError, ValueError):
            host, self._root = None, ""
        if not (host and self._root.isprintable() and self._root[:1] not in "$") or {*"+#?"} & {
            *address,
            *self._root,
        }:
            raise InputError(  # the address is not quoted, since it may hold a password
                "a broker's address must be mqtt://HOST:PORT/TOPIC, or mqtts:// for TLS",
                cure="Choose a TOPIC for this job alone, with none of + # ? and no leading $.",
            )
        self._name, self._echo = f"the broker at {host}:{port}", f"{self._root}/echo/{secrets.token_hex(8)}"
        self._changed = threading.Condition()  # guards all that follows
        self._is_up, self._has_news, self._refusal = False, False, ""
        self._woken = 0.0
        self._awaited: set[bytes] = set()
        self._inboxes: dict[str, _Inbox] = {}  # by the filter of their topics, the latest used last
        self._steps: dict[str, tuple[int, set[int]]] = {}  # likewise, the marked steps from a first one on
        self._outbox: dict[str, bytes] = {}
        self._outbox_size, self._latest_mark = 0, ""

        self._client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message = self._on_message
        client.reconnect_delay_set(1, 2)
        if url.scheme == "mqtts":
            client.tls_set()  # checks the certificate and the host's name, against the system's authorities
        if url.username:
            client.username_pw_set(unquote(url.username), url.password and unquote(url.password))
        self._connect(host, port)

    def send(self, kind: str, step: int, name: str, content: bytes) -> None:
        with self._changed:
            self._retain(f"{self._root}/{kind}/{step}/{quote(name, safe='')}", content)
            if (mark := f"{self._root}/steps/{kind}/{step}") != self._latest_mark:
                self._retain(mark, b"1")
                self._latest_mark = mark
            self._round_trip(PATIENCE)

    def fetch(self, kind: str, step: int, limit: int, known: Container[str] = ()) -> Iterator[Parcel]:
        prefix = f"{self._root}/{kind}/"
        with self._changed:
            inbox = self._inboxes.pop(topics := f"{prefix}{step}/+", None)
            for old in [one for one in self._inboxes if one.startswith(prefix)][: 1 - WATCHED_STEPS]:
                del self._inboxes[old]
                if self._is_up:
                    self._client.unsubscribe(old)
            if inbox is None or inbox.limit != limit:
                inbox = _Inbox(limit)
                self._subscribe(topics)
            self._inboxes[topics] = inbox
            self._round_trip(PATIENCE)
            return iter([Parcel(*one) for one in inbox.messages.items() if one[0] not in known])

    def steps(self, kind: str, first: int) -> set[int]:
        with self._changed:
            earlier, marked = self._steps.get(topics := f"{self._root}/steps/{kind}/+", (None, set()))
            self._steps[topics] = first, (marked := {step for step in marked if step >= first})
            if earlier is None or first < earlier:
                self._subscribe(topics)
            self._round_trip(PATIENCE)
            return set(marked)

    def wait(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._has_news, min(seconds, PATIENCE))
        time.sleep(max(min(self._woken + GATHER_SECONDS - time.monotonic(), seconds), 0))
        with self._changed:
            self._has_news, self._woken = False, time.monotonic()

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _connect(self, host: str, port: int) -> None:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        deadline = time.monotonic() + FIRST_PATIENCE
        properties.MaximumPacketSize = LARGEST_PACKET
        while True:
            try:
                self._client.connect(host, port, KEEP_ALIVE, properties=properties)
                break
            except (OSError, ValueError) as error:
                if not isinstance(error, ConnectionRefusedError) or time.monotonic() > deadline:
                    raise DpblocksError(f"cannot reach {self._name}: {error}") from None
                time.sleep(0.1)
        self._client.loop_start()
        try:
            with self._changed:
                self._round_trip(FIRST_PATIENCE)
        except BaseException:
            self.close()
            raise

    def _round_trip(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        self._awaited.add(token := secrets.token_bytes(8))
        while token in self._awaited:
            if self._refusal or time.monotonic() > deadline:
                self._awaited.discard(token)
                silence = f"has not answered for {patience:g} s"
                cure = f"It must speak MQTT 5, and let this party read and write under '{self._root}'."
                raise DpblocksError(f"{self._name} {self._refusal or silence}", cure=cure)
            if self._is_up:
                self._client.publish(self._echo, token)
            self._changed.wait_for(lambda: token not in self._awaited or self._refusal, ECHO_SECONDS)

    def _subscribe(self, topics: str) -> None:
        if self._is_up:
            self._client.subscribe(topics)

    def _retain(self, topic: str, content: bytes) -> None:
        if topic in self._outbox:
            self._forget(topic)
        while self._outbox_size > OUTBOX_BYTES and len(self._outbox) > 1:  # the last may not have gone yet
            self._forget(next(iter(self._outbox)))
        self._outbox[topic] = content
        self._outbox_size += ENTRY_BYTES + len(content)
        if self._is_up:
            self._client.publish(topic, content, retain=True)

    def _forget(self, topic: str) -> None:
        self._outbox_size -= ENTRY_BYTES + len(self._outbox.pop(topic))

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        with self._changed:
            self._is_up = not reason.is_failure
            self._refusal = "" if self._is_up else f"refuses the connection: {reason}"
            if self._is_up:
                if isinstance(connection := client.socket(), socket.socket):  # or each round trip waits 40 ms
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for topics in (self._echo, *self._inboxes, *self._steps):
                    client.subscribe(topics)
                for topic, content in self._outbox.items():
                    client.publish(topic, content, retain=True)
                for token in self._awaited:
                    client.publish(self._echo, token)
            self._changed.notify_all()

    def _on_disconnect(self, *_: Any) -> None:
        with self._changed:
            self._is_up = False

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        topic, (parent, _, last) = message.topic, message.topic.rpartition("/")
        with self._changed:
            if topic == self._echo:
                self._awaited.discard(message.payload)
            elif inbox := self._inboxes.get(f"{parent}/+"):
                inbox.add(topic, bytes(message.payload))
            elif f"{parent}/+" in self._steps and last.isdecimal() and len(last) < 20:
                first, marked = self._steps[f"{parent}/+"]
                if int(last) >= first:
                    marked.add(int(last))
            self._has_news |= topic != self._echo
            self._changed.notify_all()

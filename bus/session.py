"""One MQTT connection, driven from its owner's select loop.

paho does the handshake, TLS, the subscriptions and the keep-alive. The control loop's own packets,
PUBLISH at QoS 0, are framed here instead (MQTT 3.1.1, section 3.3), and a whole tick's worth
crosses in one system call: through paho they cost more than all the rest of a tick. To sit between
paho and its socket, `Session` overrides two private methods, so pyproject.toml bounds its version.
"""

import os
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.subscribeoptions import SubscribeOptions

from .address import Address
from .diagnosis import RefusedError, SubscriptionError
from .messages import new_incarnation

KEEPALIVE = 5  # s; a partition is noticed within twice this
CONNECT_TIMEOUT = 3.0
QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_PUBLISH = 0x30
_READ = 2**16  # more than a TLS record, so that no part of one stays behind in OpenSSL
_FD_SETSIZE = 1024  # select() takes no higher descriptor
_CLOSED = "the broker closed the connection"

# The embedded broker remembers every client id for ever, so a program that connects again and again
# takes turns among a few. Each rests long enough for any broker to have let go of it.
_RESTING = 32
_spare_names: deque[str] = deque()
os.register_at_fork(after_in_child=_spare_names.clear)


def _await_socket(sock: socket.socket, timeout: float, *, writing: bool) -> bool:
    """Wait until it is readable, or writable if that matters. Say whether it is readable."""
    if (number := sock.fileno()) < _FD_SETSIZE:
        watched = (number,)
        return bool(select.select(watched, watched if writing else (), (), timeout)[0])
    poller = select.poll()
    poller.register(sock, select.POLLIN | select.POLLOUT * writing)
    if timeout < 0.001:  # poll counts whole milliseconds, and a tick must not be late for that
        time.sleep(timeout)
    return any(events & ~select.POLLOUT for _, events in poller.poll(int(timeout * 1000)))


def _past_properties(data: bytearray, at: int, end: int) -> int:
    """A publisher that speaks MQTT 5 may have added some."""
    length = 0
    for count, byte in enumerate(data[at : min(at + 4, end)], 1):
        length |= (byte & 0x7F) << 7 * (count - 1)
        if byte < 0x80:
            break
    return at + count + length


class Session(mqtt.Client):
    def __init__(self, *, version_5: bool = False) -> None:
        self.version_5 = version_5
        self._properties = b"\0" * version_5  # of a packet: none
        self._name = _spare_names.popleft() if len(_spare_names) > _RESTING else new_incarnation()
        super().__init__(
            CallbackAPIVersion.VERSION2,
            f"pnpgrid{self._name}",
            protocol=mqtt.MQTTv5 if version_5 else mqtt.MQTTv311,
            reconnect_on_failure=False,
        )
        self.inbox: list[tuple[str, bytes]] = []
        self.unsent = bytearray()
        self._received = bytearray()  # up to the end of a packet that is not yet whole
        self._for_paho = BytesIO()

    def _sock_recv(self, bufsize: int) -> bytes:
        return self._for_paho.read(bufsize)

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.unsent += buf
        self.flush()
        return len(buf)

    def queue(self, topic: str, payload: bytes) -> None:
        """Add a message to those that the next `flush` sends."""
        name, out = topic.encode(), self.unsent
        length = 2 + len(name) + self.version_5 + len(payload)
        out.append(_PUBLISH)
        while length > 0x7F:
            out.append(length & 0x7F | 0x80)
            length >>= 7
        out.append(length)
        out += len(name).to_bytes(2, "big") + name + self._properties + payload

    def flush(self) -> None:
        try:
            if self.unsent:
                del self.unsent[: mqtt.Client._sock_send(self, self.unsent)]
        except BlockingIOError:
            pass

    def acknowledge(self) -> None:
        """Have TCP acknowledge what has been read, now."""
        sock: Any = self.socket()
        if sock and QUICKACK is not None:
            sock.setsockopt(socket.IPPROTO_TCP, QUICKACK, 1)

    def pump(self, timeout: float) -> bool:
        """Wait up to `timeout` for bytes, put their messages in `inbox`, and say if any came."""
        sock: Any = self.socket()
        if sock is None:
            raise ConnectionError(_CLOSED)
        readable = _await_socket(sock, timeout, writing=bool(self.unsent))
        if self.unsent:
            self.flush()
        if not readable:
            return False
        try:
            data = mqtt.Client._sock_recv(self, _READ)
        except BlockingIOError:
            return False
        if not data:
            raise ConnectionError(_CLOSED)
        self._received += data
        if isinstance(sock, ssl.SSLSocket):  # there a read gives one record, and so one message
            with suppress(OSError):  # nothing more, or a failure that the next pump meets
                while len(self._received) < _READ and (data := mqtt.Client._sock_recv(self, _READ)):
                    self._received += data
        del self._received[: self._split(self._received)]
        return True

    def _split(self, data: bytearray) -> int:
        """Deal with each whole packet, and return how many bytes they took."""
        start, size = 0, len(data)
        while start + 1 < size:
            length, at = data[start + 1] & 0x7F, start + 2
            while data[at - 1] & 0x80:
                if at == size:
                    return start
                if at - start > 4:
                    raise ConnectionError("it does not speak MQTT")
                length |= (data[at] & 0x7F) << 7 * (at - start - 1)
                at += 1
            if (end := at + length) > size:
                break
            if data[start] & 0xF6 == _PUBLISH and length >= 2:  # whatever its DUP and RETAIN flags
                body = at + 2 + (data[at] << 8 | data[at + 1])
                topic = data[at + 2 : body].decode(errors="replace")
                if self.version_5 and body < end:
                    body = _past_properties(data, body, end) if data[body] else body + 1
                self.inbox.append((topic, bytes(data[body:end])))
            else:
                self._for_paho = BytesIO(data[start:end])
                if self.loop_read() != mqtt.MQTT_ERR_SUCCESS:
                    raise ConnectionError(_CLOSED)
            start = end
        return start

    def say_goodbye(self) -> None:
        with suppress(OSError):
            if self.disconnect() == mqtt.MQTT_ERR_SUCCESS:
                _spare_names.append(self._name)
        self.abandon()

    def abandon(self) -> None:
        if sock := self.socket():
            sock.close()


def open_session(
    address: Address,
    subscriptions: Sequence[str],
    will: tuple[str, bytes] | None,
    *,
    version_5: bool = False,
) -> Session:
    """Connect and subscribe. Blocks for a few seconds at most, and raises OSError on failure.

    With `version_5`, the subscriptions leave out the session's own messages.
    """
    session = Session(version_5=version_5)
    answers: list[Any] = []
    session.on_connect = lambda _c, _u, _flags, code, _p: answers.append(code)
    session.connect_timeout = CONNECT_TIMEOUT
    if address.username:
        session.username_pw_set(address.username, address.password)
    if context := address.tls_context():
        session.tls_set_context(context)
    if will:
        session.will_set(*will)
    try:
        session.connect(address.host, address.port, KEEPALIVE)
        sock: Any = session.socket()
        if sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            _await_answers(session, answers, 1)
        finally:  # a refusal also closes the connection, and is the better explanation
            if answers and answers[0].is_failure:
                raise RefusedError(str(answers[0]))
        if subscriptions:
            _subscribe(session, subscriptions)
    except Exception:
        session.abandon()
        raise
    return session


def _subscribe(session: Session, topics: Sequence[str]) -> None:
    codes: list[Any] = []
    session.on_subscribe = lambda _c, _u, _mid, granted, _p: codes.extend(granted)
    try:
        how: Any = SubscribeOptions(noLocal=True) if session.version_5 else 0
        session.subscribe([(topic, how) for topic in topics])
        _await_answers(session, codes, len(topics))
    except ConnectionError:
        if not codes:
            raise SubscriptionError(list(topics), hung_up=True) from None
    if refused := [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]:
        raise SubscriptionError(refused)


def _await_answers(session: Session, answers: list[Any], count: int) -> None:
    deadline = time.monotonic() + CONNECT_TIMEOUT
    while len(answers) < count:
        if time.monotonic() > deadline:
            raise TimeoutError
        session.pump(0.1)

"""One MQTT connection, driven from its owner's select loop.

paho does the handshake, TLS, WebSockets, the subscriptions and the keep-alive. The control loop's
own packets, PUBLISH at QoS 0, are framed here instead (MQTT 3.1.1, section 3.3), and all packets of
a tick cross in one system call. Through paho they would cost more than all other work of a tick.

A PUBLISH packet at QoS 0 consists of:

    first byte      0x30, with the flags DUP and RETAIN
    length          of all that follows; 7 bits a byte, lowest first, and 0x80 if a byte follows
    topic           its length in two bytes, and then its UTF-8 text
    properties      only in MQTT 5: their length, written as above, and then the properties
    payload

To stand between paho and its socket, `Session` overrides two of paho's private methods. It also
reaches the socket within paho's WebSocket. For those reasons pyproject.toml bounds paho's version.
"""

import os
import select
import socket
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

KEEPALIVE = 5  # s; a broken network is noticed within twice this time
CONNECT_TIMEOUT = 3.0  # s for each step of connecting
QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)  # None on a system without it

_PUBLISH = 0x30  # the first byte of a PUBLISH packet at QoS 0
_TYPE_AND_QOS = 0xF6  # the bits of a first byte, without the flags DUP and RETAIN
_MAX_LENGTH_BYTES = 4  # in which MQTT writes a length
_READ_SIZE = 2**16  # bytes; more than a TLS record, so no part of a record stays behind in OpenSSL
_FD_SETSIZE = 1024  # select() takes only descriptors below this
_WAIT_STEP = 0.1  # s between two looks at the deadline, while connecting
_CLOSED = "the broker closed the connection"

# The embedded broker remembers every client id for ever. So a program that connects again and again
# uses the ids of its closed sessions again. An id is reused only when this many newer ones wait
# behind it, which gives any broker the time to release it.
_IDS_BEFORE_REUSE = 32
_free_ids: deque[str] = deque()
os.register_at_fork(after_in_child=_free_ids.clear)


def _await_socket(sock: socket.socket, timeout: float, *, writing: bool) -> bool:
    """Wait up to `timeout` seconds, and return whether the socket is readable.

    The wait ends when the socket is readable. With `writing`, it also ends when it is writable.
    """
    descriptor = sock.fileno()
    if descriptor < _FD_SETSIZE:
        watched = (descriptor,)
        readable, _, _ = select.select(watched, watched if writing else (), (), timeout)
        return bool(readable)
    poller = select.poll()
    poller.register(sock, select.POLLIN | select.POLLOUT if writing else select.POLLIN)
    if timeout < 0.001:  # poll counts whole milliseconds, and a tick must not be late for that
        time.sleep(timeout)
    return any(events & ~select.POLLOUT for _, events in poller.poll(int(timeout * 1000)))


def _skip_properties(data: bytearray, start: int, packet_end: int) -> int:
    """Return the index just after the MQTT 5 properties that begin at index `start`."""
    length = 0
    for length_bytes, byte in enumerate(
        data[start : min(start + _MAX_LENGTH_BYTES, packet_end)], 1
    ):
        length |= (byte & 0x7F) << 7 * (length_bytes - 1)
        if byte < 0x80:
            break
    return start + length_bytes + length


class Session(mqtt.Client):
    """One connection to one node of the broker. `open_session` makes it; it never reconnects.

    To send, call `queue` and then `flush`. To read, call `receive` and then empty `inbox`.
    """

    def __init__(self, *, version_5: bool = False, websocket: bool = False) -> None:
        self.version_5 = version_5  # whether it speaks MQTT 5 rather than 3.1.1
        self._empty_properties = b"\0" if version_5 else b""
        self._publish_overhead = 2 + len(self._empty_properties)  # 2 for the length of the topic
        can_reuse_id = len(_free_ids) > _IDS_BEFORE_REUSE
        self._own_id = _free_ids.popleft() if can_reuse_id else new_incarnation()
        super().__init__(
            CallbackAPIVersion.VERSION2,
            f"pnpgrid{self._own_id}",
            protocol=mqtt.MQTTv5 if version_5 else mqtt.MQTTv311,
            reconnect_on_failure=False,
            transport="websockets" if websocket else "tcp",
        )
        self.inbox: list[tuple[str, bytes]] = []  # the topic and payload of each message received
        self.unsent = bytearray()  # bytes that the socket has not yet taken
        self._received = bytearray()  # the beginning of a packet that is not yet whole
        self._for_paho = BytesIO()  # a packet that paho must handle

    def _sock_recv(self, bufsize: int) -> bytes:
        """Override paho's reading: it gets only the packets that `_handle_packets` passes on."""
        return self._for_paho.read(bufsize)

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """Override paho's writing: its packets queue behind ours, so that none is cut in two."""
        self.unsent += buf
        self.flush()
        return len(buf)

    def queue(self, topic: str, payload: bytes) -> None:
        """Add a PUBLISH packet to those that the next `flush` sends."""
        name, unsent = topic.encode(), self.unsent
        length = self._publish_overhead + len(name) + len(payload)
        unsent.append(_PUBLISH)
        while length > 0x7F:
            unsent.append(length & 0x7F | 0x80)
            length >>= 7
        unsent.append(length)
        unsent += len(name).to_bytes(2, "big") + name + self._empty_properties + payload

    def flush(self) -> None:
        """Send as many of the unsent bytes as the socket takes at once. May raise OSError."""
        try:
            if self.unsent:
                sent = mqtt.Client._sock_send(self, self.unsent)
                del self.unsent[:sent]
        except BlockingIOError:
            pass

    def set_tcp_option(self, option: int) -> None:
        """Switch on an option of the TCP socket, which may lie within a WebSocket."""
        sock: Any = self.socket()
        if sock:
            getattr(sock, "_socket", sock).setsockopt(socket.IPPROTO_TCP, option, 1)

    def acknowledge(self) -> None:
        """Make TCP acknowledge at once what has been read, on a system with TCP_QUICKACK."""
        if QUICKACK is not None:
            self.set_tcp_option(QUICKACK)

    def receive(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for bytes, and return whether any came.

        Whole messages are added to `inbox`, and unsent bytes are flushed. Raises OSError if the
        connection is lost.
        """
        sock: Any = self.socket()
        if sock is None:
            raise ConnectionError(_CLOSED)
        is_plain = type(sock) is socket.socket  # neither TLS nor a WebSocket
        # A WebSocket may leave a part of a TLS record in OpenSSL, where select() does not see it.
        is_waiting = not is_plain and sock.pending()
        readable = is_waiting or _await_socket(sock, timeout, writing=bool(self.unsent))
        if self.unsent:
            self.flush()
        if not readable:
            return False
        try:
            data = mqtt.Client._sock_recv(self, _READ_SIZE)
        except BlockingIOError:
            return False
        if not data:
            raise ConnectionError(_CLOSED)
        self._received += data
        if not is_plain:  # a read gives one record or frame, and so one message
            with suppress(OSError):  # nothing more has come, or the next call meets the failure
                while data and len(self._received) < _READ_SIZE:
                    data = mqtt.Client._sock_recv(self, _READ_SIZE)
                    self._received += data
        del self._received[: self._handle_packets(self._received)]
        return True

    def _handle_packets(self, data: bytearray) -> int:
        """Handle each whole packet in `data`, and return how many bytes those packets took.

        A PUBLISH at QoS 0 goes to `inbox`. Any other packet goes to paho.
        """
        start, size = 0, len(data)
        while start + 1 < size:
            # Read the packet's length. `body` ends up as the index just after the length.
            length, body = data[start + 1] & 0x7F, start + 2
            while data[body - 1] & 0x80:
                if body == size:
                    return start
                if body - start > _MAX_LENGTH_BYTES:
                    raise ConnectionError("it does not speak MQTT")
                length |= (data[body] & 0x7F) << 7 * (body - start - 1)
                body += 1
            end = body + length
            if end > size:
                break
            if data[start] & _TYPE_AND_QOS == _PUBLISH and length >= 2:
                topic_end = body + 2 + (data[body] << 8 | data[body + 1])
                topic = data[body + 2 : topic_end].decode(errors="replace")
                if not self.version_5 or topic_end >= end:
                    payload_start = topic_end
                elif data[topic_end]:  # the publisher has added properties
                    payload_start = _skip_properties(data, topic_end, end)
                else:
                    payload_start = topic_end + 1
                self.inbox.append((topic, bytes(data[payload_start:end])))
            else:
                self._for_paho = BytesIO(data[start:end])
                if self.loop_read() != mqtt.MQTT_ERR_SUCCESS:
                    raise ConnectionError(_CLOSED)
            start = end
        return start

    def close(self) -> None:
        """Send DISCONNECT, so that the broker drops the will, and close the socket."""
        with suppress(OSError):
            if self.disconnect() == mqtt.MQTT_ERR_SUCCESS:
                _free_ids.append(self._own_id)
        self.close_socket()

    def close_socket(self) -> None:
        """Close the socket without a DISCONNECT. The broker then publishes the will."""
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

    `will` is a topic and a payload, which the broker publishes if the connection breaks. With
    `version_5`, the subscriptions leave out the session's own messages.
    """
    session = Session(version_5=version_5, websocket=bool(address.path))
    codes: list[Any] = []  # the broker's answer to CONNECT
    session.on_connect = lambda _client, _userdata, _flags, code, _properties: codes.append(code)
    session.connect_timeout = CONNECT_TIMEOUT
    if address.username:
        session.username_pw_set(address.username, address.password)
    if context := address.tls_context():
        session.tls_set_context(context)
    if address.path:
        session.ws_set_options(address.path)
    if will:
        session.will_set(*will)
    try:
        session.connect(address.host, address.port, KEEPALIVE)
        session.set_tcp_option(socket.TCP_NODELAY)
        try:
            _await_codes(session, codes, 1)
        finally:  # a refusal also closes the connection, and the refusal is the better explanation
            if codes and codes[0].is_failure:
                raise RefusedError(str(codes[0]))
        if subscriptions:
            _subscribe(session, subscriptions)
    except Exception:
        session.close_socket()
        raise
    return session


def _subscribe(session: Session, topics: Sequence[str]) -> None:
    """Subscribe at QoS 0, and raise SubscriptionError if the broker refuses or hangs up."""
    codes: list[Any] = []  # the broker's answer for each topic
    session.on_subscribe = lambda _client, _userdata, _id, new, _properties: codes.extend(new)
    try:
        options_or_qos: Any = SubscribeOptions(noLocal=True) if session.version_5 else 0
        session.subscribe([(topic, options_or_qos) for topic in topics])
        _await_codes(session, codes, len(topics))
    except ConnectionError:
        if not codes:
            raise SubscriptionError(list(topics), hung_up=True) from None
    refused = [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]
    if refused:
        raise SubscriptionError(refused)


def _await_codes(session: Session, codes: list[Any], count: int) -> None:
    """Read until paho's callback has put `count` reason codes in `codes`, or raise TimeoutError."""
    deadline = time.monotonic() + CONNECT_TIMEOUT
    while len(codes) < count:
        if time.monotonic() > deadline:
            raise TimeoutError
        session.receive(_WAIT_STEP)

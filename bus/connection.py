"""A connection to the broker that reconnects by itself and never blocks its owner.

Given the nodes of a cluster, the connection uses the first node that answers. When that node is
lost, it goes on to the next.

An untuned broker keeps a small packet back until TCP has acknowledged the packet before, and the
receiver delays that acknowledgement by 40 ms. So the connection acknowledges what it has read
before it waits for more. It does so with TCP_QUICKACK where that exists. Elsewhere it publishes a
"nudge": an empty message, whose only purpose is to carry the acknowledgement.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

import paho.mqtt.client as mqtt

from . import session as sessions
from .address import Address
from .diagnosis import explain
from .errors import RunError, one_line
from .session import Session
from .topics import NUDGE

Packet = tuple[str, bytes]  # a topic and a payload

MAX_UNSENT = 2**20  # bytes; beyond this, new messages are dropped instead of queued
_RETRY_DELAY = 0.25  # s from a failed attempt to the next attempt
_RECONNECT_DELAY = 0.05  # s from a lost connection to the first new attempt
_NUDGE_AFTER = 0.0003  # s without a new packet, after which a nudge is sent
_KEEPALIVE_CHECK = 0.5  # s between the calls in which paho sends and checks its pings
_WAIT_STEP = 0.1  # s between two looks at the deadline in `wait_connected`


class Connection:
    """A link to the broker that outlives each `Session`.

    One thread owns the connection, and calls `poll` and `send`. Attempts to connect run on a
    background thread, whose result the owner takes over in `poll`.
    """

    def __init__(
        self,
        address: Address,
        subscriptions: Sequence[str],
        *,
        will: Callable[[int], Packet] | None = None,
        nudge: str = NUDGE,
        notify: Callable[[bool, str], None] = lambda _connected, _text: None,
        suppress_echoes: bool = False,
    ) -> None:
        """Start to connect, and return at once.

        Args:
            address: the broker, or the nodes of a cluster.
            subscriptions: the topics to subscribe to, each time the connection is made.
            will: returns the MQTT will for the attempt with a given `number`. By that number the
                receiver tells the late will of an old connection from that of the present one.
            nudge: the topic on which nudges are published.
            notify: is called on the owner's thread at every change, with `connected` and a
                sentence for the user.
            suppress_echoes: ask a broker that speaks MQTT 5 not to send our own messages back.
        """
        self.address = address
        self.number = 0  # of the latest attempt to connect
        self.last_error = ""  # why the latest attempt failed; empty after a success
        self.overflow = 0  # how many messages were dropped because the broker did not take them
        self._nodes = deque(address.nodes())  # the first is in use, or is tried next
        self._subscriptions = subscriptions
        self._will = will
        self._nudge_topic = nudge
        self._notify = notify
        self._try_version_5 = suppress_echoes
        self._version_5_worked = False
        self._session: Session | None = None
        # The background thread hands over a session, or the reason why there is none.
        self._attempt_result: Session | str | None = None
        self._attempt_done = threading.Event()
        self._closed = False
        self._ack_pending = False  # bytes were read, and nothing has been sent since
        self._next_keepalive = 0.0
        self._start_attempt(0.0)

    @property
    def connected(self) -> bool:
        """Return whether a session with the broker is open, as of the latest `poll` or `send`."""
        return self._session is not None

    @property
    def echoes(self) -> bool:
        """Return whether our own messages come back, on the topics that we have subscribed to."""
        return not (self._session and self._session.version_5)

    def wait_connected(self, patience: float = 0.0) -> None:
        """Block until connected, trying at least once and for up to `patience` seconds.

        If that fails, close the connection and raise RunError with the cause.
        """
        deadline = time.monotonic() + patience
        while not self.connected:
            self._finish_attempt(_WAIT_STEP)
            if self.last_error and time.monotonic() >= deadline:
                self.close()
                raise RunError(self.last_error)

    def send(self, packets: Sequence[Packet]) -> bool:
        """Publish all of the packets at QoS 0, or none. Return whether they were queued.

        Packets are dropped while the connection is down, since they would be stale later. They
        are also dropped while MAX_UNSENT bytes are waiting for the broker.
        """
        session = self._session
        if session is None:
            return False
        has_space = len(session.unsent) < MAX_UNSENT
        if has_space:
            for topic, payload in packets:
                session.queue(topic, payload)
                self._ack_pending = False  # the packet carries the acknowledgement
        else:
            self.overflow += len(packets)
        try:
            session.flush()
        except OSError as error:
            self._reconnect(error)
        return has_space

    def poll(self, timeout: float) -> list[Packet]:
        """Return the packets that have arrived, waiting up to `timeout` seconds for the first."""
        session = self._session
        if session is None:
            self._finish_attempt(timeout)
            return []
        try:
            if self._ack_pending:
                if sessions.QUICKACK is not None:
                    session.acknowledge()
                    self._ack_pending = False
                elif timeout > _NUDGE_AFTER and not session.receive(_NUDGE_AFTER):
                    self.send([(self._nudge_topic, b"")])
                    timeout -= _NUDGE_AFTER
            if not session.inbox:
                self._ack_pending |= session.receive(timeout)
            now = time.monotonic()
            if now > self._next_keepalive:
                self._next_keepalive = now + _KEEPALIVE_CHECK
                if session.loop_misc() != mqtt.MQTT_ERR_SUCCESS:
                    raise TimeoutError("it stopped answering")
        except OSError as error:
            self._reconnect(error)
        # A packet whose payload is empty is a nudge.
        packets = [packet for packet in session.inbox if packet[1]]
        session.inbox.clear()
        return packets

    def close(self) -> None:
        """Disconnect in good order, so that the broker drops the will, and stop reconnecting."""
        self._closed = True
        for session in (self._session, self._attempt_result):
            if isinstance(session, Session):
                session.close()
        self._session = self._attempt_result = None

    def _start_attempt(self, delay: float) -> None:
        """Connect after `delay` seconds on another thread, as name look-ups, TCP and TLS block."""

        def attempt() -> None:
            time.sleep(delay)
            if self._closed:
                return
            self._attempt_result = self._try_nodes()
            self._attempt_done.set()
            if self._closed:  # the owner closed the connection meanwhile
                self.close()

        threading.Thread(target=attempt, daemon=True, name="dial").start()

    def _try_nodes(self) -> Session | str:
        """Return a session with the first node that answers, or the reason why none answers."""
        reasons = []
        for node in list(self._nodes):
            self.number += 1
            will = self._will(self.number) if self._will else None
            try:
                return self._open(node, will)
            except Exception as error:  # catch every kind, or the owner would wait for ever
                cause = error if isinstance(error, OSError) else OSError(one_line(error))
                reasons.append(explain(cause, node))
                self._nodes.rotate(-1)
        text = "; and ".join(sorted(reasons))
        if len(reasons) > 1:
            text += ". A cluster also takes no client while it elects a leader"
        return text

    def _open(self, node: Address, will: Packet | None) -> Session:
        """Open a session with one node: in MQTT 5 if that is wanted and works, else in 3.1.1."""
        if self._try_version_5:
            try:
                session = sessions.open_session(node, self._subscriptions, will, version_5=True)
            except Exception as error:  # an older broker may refuse, hang up or say nothing
                if self._version_5_worked and isinstance(error, TimeoutError):
                    raise  # this broker speaks MQTT 5, so its silence has another cause
            else:
                self._version_5_worked = True
                return session
        return sessions.open_session(node, self._subscriptions, will)

    def _finish_attempt(self, timeout: float) -> None:
        """Wait up to `timeout` seconds for the attempt. Use its session, or start a new attempt."""
        if not self._attempt_done.wait(timeout):
            return
        self._attempt_done.clear()
        result, self._attempt_result = self._attempt_result, None
        if isinstance(result, Session):
            self._session, self.last_error = result, ""
            self._notify(True, f"connected to the broker at {self._nodes[0].url}")
        elif result is not None:
            if result != self.last_error:
                self.last_error = result
                self._notify(False, result)
            self._start_attempt(_RETRY_DELAY)

    def _reconnect(self, error: OSError) -> None:
        """Drop the session that has failed with `error`, and start an attempt at the next node."""
        if self._session is not None:
            self._session.close_socket()
            self._session = None
            self._notify(False, f"lost the broker at {self._nodes[0].url}: {error}")
            self._nodes.rotate(-1)
            self._start_attempt(_RECONNECT_DELAY)

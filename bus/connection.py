"""A connection to the broker that heals by itself and never blocks its owner.

Given a cluster's nodes, it takes the first that answers, and the next when that one is lost.

An untuned broker keeps a small packet back until the one before is acknowledged, and the receiver
delays that acknowledgement by 40 ms. So the connection never waits while it owes one. Where
TCP_QUICKACK exists it uses that; elsewhere it publishes an empty "nudge", which carries it.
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

Packet = tuple[str, bytes]

MAX_UNSENT = 2**20  # bytes; beyond this, new messages are dropped instead of queued
RETRY = 0.25  # s
NUDGE_AFTER = 0.0003  # s


class Connection:
    def __init__(
        self,
        address: Address,
        subscriptions: Sequence[str],
        *,
        will: Callable[[int], Packet] | None = None,
        nudge: str = NUDGE,
        notify: Callable[[bool, str], None] = lambda _connected, _text: None,
        spare_echoes: bool = False,
    ) -> None:
        """Start to connect. `notify` hears of every change, on the owner's thread.

        `will` is given the `number` of each attempt, by which a late will is told from a true one.
        With `spare_echoes`, a broker that speaks MQTT 5 is asked not to send our own messages back.
        """
        self.number = 0
        self.address = address
        self.overflow = 0  # messages dropped because the broker did not take them
        self._nodes = deque(address.nodes())  # the first is in use, or is tried next
        self._subscriptions = subscriptions
        self._will = will
        self._spare_echoes, self._spared = spare_echoes, False
        self._nudge = nudge
        self._notify = notify
        self._session: Session | None = None
        self._outcome: Session | str | None = None  # handed over by the dialling thread
        self._dialled = threading.Event()
        self._closed = False
        self.trouble = ""  # why the last attempt to connect failed
        self._owes_ack = False
        self._next_keepalive = 0.0
        self._dial(0.0)

    @property
    def connected(self) -> bool:
        return self._session is not None

    @property
    def echoes(self) -> bool:
        """Whether what it publishes comes back, where it has subscribed."""
        return not (self._session and self._session.version_5)

    def wait_connected(self, patience: float = 0.0) -> None:
        """Keep trying for `patience` seconds, at least once, or raise RunError with the cause."""
        deadline = time.monotonic() + patience
        while not self.connected:
            self._adopt(0.1)
            if self.trouble and time.monotonic() >= deadline:
                self.close()
                raise RunError(self.trouble)

    def send(self, packets: Sequence[Packet]) -> bool:
        """Publish at QoS 0, all or none. While it is down they are dropped: they would be stale."""
        session = self._session
        if session is None:
            return False
        if taken := len(session.unsent) < MAX_UNSENT:
            for topic, payload in packets:
                session.queue(topic, payload)
                self._owes_ack = False
        else:
            self.overflow += len(packets)
        try:
            session.flush()
        except OSError as error:
            self._lose(error)
        return taken

    def poll(self, timeout: float) -> list[Packet]:
        """Return what has arrived, waiting up to `timeout` seconds for the first message."""
        session = self._session
        if session is None:
            self._adopt(timeout)
            return []
        try:
            if self._owes_ack and sessions.QUICKACK is not None:
                session.acknowledge()
                self._owes_ack = False
            elif self._owes_ack and timeout > NUDGE_AFTER and not session.pump(NUDGE_AFTER):
                self.send([(self._nudge, b"")])
                timeout -= NUDGE_AFTER
            if not session.inbox:
                self._owes_ack |= session.pump(timeout)
            if (now := time.monotonic()) > self._next_keepalive:
                self._next_keepalive = now + 0.5
                if session.loop_misc() != mqtt.MQTT_ERR_SUCCESS:
                    raise TimeoutError("it stopped answering")
        except OSError as error:
            self._lose(error)
        packets = [packet for packet in session.inbox if packet[1]]  # but for others' nudges
        session.inbox.clear()
        return packets

    def close(self) -> None:
        self._closed = True
        for session in (self._session, self._outcome):
            if isinstance(session, Session):
                session.say_goodbye()
        self._session = self._outcome = None

    def _dial(self, delay: float) -> None:
        """Connect on another thread, since name look-ups, TCP and TLS all block."""

        def dial() -> None:
            time.sleep(delay)
            if self._closed:
                return
            self._outcome = self._try_nodes()
            self._dialled.set()
            if self._closed:
                self.close()

        threading.Thread(target=dial, daemon=True, name="dial").start()

    def _try_nodes(self) -> Session | str:
        """A session with the first node that answers, or why none does."""
        troubles = []
        for node in list(self._nodes):
            self.number += 1
            will = self._will(self.number) if self._will else None
            try:
                return self._open(node, will)
            except Exception as error:  # any, or the owner would wait for ever
                cause = error if isinstance(error, OSError) else OSError(one_line(error))
                troubles.append(explain(cause, node))
                self._nodes.rotate(-1)
        electing = ". A cluster also takes no client while it elects a leader" * (len(troubles) > 1)
        return "; and ".join(sorted(troubles)) + electing

    def _open(self, node: Address, will: Packet | None) -> Session:
        if self._spare_echoes:
            try:
                session = sessions.open_session(node, self._subscriptions, will, version_5=True)
            except Exception as error:  # an older broker may refuse, hang up or say nothing
                if self._spared and isinstance(error, TimeoutError):
                    raise
            else:
                self._spared = True
                return session
        return sessions.open_session(node, self._subscriptions, will)

    def _adopt(self, timeout: float) -> None:
        if not self._dialled.wait(timeout):
            return
        self._dialled.clear()
        outcome, self._outcome = self._outcome, None
        if isinstance(outcome, Session):
            self._session, self.trouble = outcome, ""
            self._notify(True, f"connected to the broker at {self._nodes[0].url}")
        elif outcome is not None:
            if outcome != self.trouble:
                self.trouble = outcome
                self._notify(False, outcome)
            self._dial(RETRY)

    def _lose(self, error: OSError) -> None:
        if self._session is not None:
            self._session.abandon()
            self._session = None
            self._notify(False, f"lost the broker at {self._nodes[0].url}: {error}")
            self._nodes.rotate(-1)
            self._dial(RETRY / 5)

"""Sending status and telemetry, on a connection of their own so that they cannot disturb control.

MQTT 3.1.1 does not tell how long a packet may be. If a packet is too long, the broker disconnects
or drops the packet silently. So a packet that is longer than any before is a *trial*. The trial
succeeds when the broker sends the packet back to the plant (its echo). After a failed trial, long
messages are sent in parts of a quarter of the size that failed.
"""

from collections.abc import Callable
from math import inf

from pnpgrid.bus.address import Address
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.parts import cut

SHORT = 400  # bytes in a payload; every usable broker takes this, as an agent's join needs it
_ECHO_TIMEOUT = 1.0  # s


class TelemetrySender:
    """Sends long messages, and learns which size the broker accepts.

    Sizes are bytes of payload. Each `now` is from `time.monotonic`.
    """

    def __init__(
        self, address: Address, plant: str, control: Connection, warn: Callable[[str], None]
    ) -> None:
        """Connect to the broker at `address`, for the plant with the incarnation `plant`.

        `control` is the connection that carries measurements and commands.
        """
        self._plant = plant
        self._control = control
        self._warn = warn
        self._connection = Connection(address, [], notify=self._on_connection)
        self.forget()

    def forget(self) -> None:
        """Forget what is known of the broker. Call this when the control connection changes."""
        self._proven_size = SHORT  # the longest payload whose echo has come back
        self._size_limit: float = inf  # a longer payload is sent in parts
        self._trial_size = 0  # 0 while there is no trial
        self._trial_deadline = inf
        self._refused_size = 0  # of the last trial that failed, or 0
        self._warn_at = inf  # when to warn of that failure

    def send(self, topic: str, payload: bytes, now: float) -> list[bytes]:
        """Send a payload, in parts if necessary, and return the payloads that were sent."""
        connection, limit = self._connection, self._size_limit
        if connection.last_error:
            # The broker may allow only one connection. No trial may risk the control connection.
            connection, limit = self._control, self._proven_size
        if not (connection.connected and self._control.connected):
            return []
        payloads = cut(payload, self._plant, int(limit)) if len(payload) > limit else [payload]
        if not connection.send([(topic, part) for part in payloads]):
            return []
        if len(payloads[0]) > self._proven_size and not self._trial_size:
            self._trial_size, self._trial_deadline = len(payloads[0]), now + _ECHO_TIMEOUT
        return payloads

    def hear_echo(self, size: int) -> None:
        """Note that the broker has sent back a payload of this size, so this size is accepted."""
        self._proven_size = max(self._proven_size, size)
        if size >= self._trial_size:
            self._trial_size, self._trial_deadline = 0, inf
        if size >= self._refused_size > 0:  # the echo of the failed trial was only slow
            self._size_limit, self._refused_size, self._warn_at = inf, 0, inf

    def tend(self, now: float) -> None:
        """Serve the connection, and end a trial whose echo is overdue. Call this regularly."""
        self._connection.poll(0.0)
        if now > self._trial_deadline:
            self._fail_trial()
        # The warning waits. If the broker is gone, the control connection notices that first.
        if now > self._warn_at:
            self._warn_at = inf
            self._warn(
                f"the broker takes no message of {self._refused_size / 1e3:.3g} kB, so status and "
                "telemetry go in parts; raise its packet limit if a tool of yours needs them whole"
            )

    def close(self) -> None:
        """Close the telemetry connection. The control connection stays open."""
        self._connection.close()

    def _on_connection(self, connected: bool, _text: str) -> None:
        if self._trial_size and not connected:
            self._fail_trial()

    def _fail_trial(self) -> None:
        if not self._refused_size:
            self._warn_at = self._trial_deadline + _ECHO_TIMEOUT
        self._size_limit = max(self._proven_size, self._trial_size // 4)
        self._refused_size = self._trial_size
        self._trial_size, self._trial_deadline = 0, inf

"""Sending status and telemetry, on a connection of their own so that they cannot disturb control.

MQTT 3.1.1 does not tell how long a packet may be. A broker hangs up on a longer one, or drops it in
silence. So a packet that is longer than any before is a trial, which its echo ends. After a failed
trial, long messages go in parts of a quarter of that size.
"""

from collections.abc import Callable
from math import inf

from pnpgrid.bus.address import Address
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.parts import cut

SHORT = 400  # bytes in a payload; a broker that takes no more could not carry an agent's join
_ECHO_PATIENCE = 1.0  # s


class TelemetrySender:
    def __init__(
        self, address: Address, plant: str, control: Connection, warn: Callable[[str], None]
    ) -> None:
        self._plant = plant
        self._control = control
        self._warn = warn
        self._connection = Connection(address, [], notify=self._on_connection)
        self.forget()

    def forget(self) -> None:
        """Control's connection has changed, so nothing is known of the broker any more."""
        self._fits = SHORT  # the longest payload that has come back
        self._most: float = inf
        self._trial = self._refused = 0  # their sizes, if there is one
        self._trial_ends = self._warn_at = inf

    def send(self, topic: str, payload: bytes, now: float) -> list[bytes]:
        """Return the payloads that went out."""
        connection, most = self._connection, self._most
        if connection.trouble:  # this broker may allow us only one connection
            connection, most = self._control, self._fits
        if not (connection.connected and self._control.connected):
            return []
        payloads = cut(payload, self._plant, int(most)) if len(payload) > most else [payload]
        if not connection.send([(topic, each) for each in payloads]):
            return []
        if len(payloads[0]) > self._fits and not self._trial:
            self._trial, self._trial_ends = len(payloads[0]), now + _ECHO_PATIENCE
        return payloads

    def hear_echo(self, size: int) -> None:
        self._fits = max(self._fits, size)
        if size >= self._trial:
            self._trial, self._trial_ends = 0, inf
        if size >= self._refused > 0:  # it was only slow
            self._most, self._refused, self._warn_at = inf, 0, inf

    def tend(self, now: float) -> None:
        self._connection.poll(0.0)
        if now > self._trial_ends:
            self._fail_trial()
        if now > self._warn_at:  # by when control would have lost a broker that is gone
            self._warn_at = inf
            self._warn(
                f"the broker takes no message of {self._refused / 1e3:.3g} kB, so status and "
                "telemetry go in parts; raise its packet limit if a tool of yours needs them whole"
            )

    def close(self) -> None:
        self._connection.close()

    def _on_connection(self, connected: bool, _text: str) -> None:
        if self._trial and not connected:
            self._fail_trial()

    def _fail_trial(self) -> None:
        if not self._refused:
            self._warn_at = self._trial_ends + _ECHO_PATIENCE
        self._most, self._refused = max(self._fits, self._trial // 4), self._trial
        self._trial, self._trial_ends = 0, inf

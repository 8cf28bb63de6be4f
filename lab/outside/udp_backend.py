"""A real-time simulator or a rig over UDP as the plant.

At each tick, the packets that have come since the tick before are read, and one packet is sent. If
no valid packet has come, the agents get no measurement, so their commands become late.
"""

import select
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pnpgrid.bus.errors import RunError
from pnpgrid.plant.backend import Sampled, Step
from pnpgrid.plant.grid.events import Event, Trip
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside import TIME, Outside, UdpPlant
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import without_numbers

from .backend import OutsideBackend
from .packets import Layout, PacketError
from .udp_port import Port, shown
from .wiring import Wiring

FIRST_PATIENCE = 10.0  # s for the first valid packet
_OLDEST = 4  # periods: packets that may have waited longer than this are not used
_SAFE_REPEATS = 5  # packets with the safe values at the end, as some may be lost
_MOST_CAUSES = 10  # of unusable packets, that are reported


class UdpBackend(OutsideBackend):
    """Measures and drives a plant that keeps its own time."""

    def __init__(self, experiment: Experiment, outside: Outside, plant: UdpPlant) -> None:
        """Raise BadInputError if the packets do not suit the scenario. Nothing is sent yet."""
        inputs, self._outputs = (Layout(x, plant.align) for x in (plant.inputs, plant.outputs))
        wiring = Wiring(
            experiment,
            outside,
            readable=inputs.signals,
            inputs=self._outputs.signals,
            listed=(
                f"The plant's outputs are the key inputs: {', '.join(inputs.signals)}. "
                f"Its inputs are the key outputs: {', '.join(self._outputs.signals)}."
            ),
        )
        if not any(value.name == TIME for value in plant.inputs):
            # Without the sender's time, the jitter of its packets would act as a voltage error.
            wiring.measured = {k: x for k, x in wiring.measured.items() if "_integral" not in k[0]}
        super().__init__(experiment, outside, wiring)
        self._plant, self._network = plant, experiment.network
        self._port: Port | None = None
        self._tripped: set[str] = set()  # DGUs whose outputs are at their safe values
        self._causes: dict[str, str] = {}  # why packets were unusable, without and with numbers
        self._tick = self._fresh_tick = self._stale_ticks = self._sent = 0
        self._own_time = 0.0  # s, in the newest packet that was used
        self._read_at: float | None = None  # s on the monotonic clock, as is the next
        self._heard_at = 0.0
        self._is_silent = False

    def start(self) -> Array:
        """Send the safe values until a valid packet comes. Raise RunError if none does."""
        self._port = port = Port(self._plant)
        deadline = time.monotonic() + FIRST_PATIENCE
        while not (packets := self._receive()):
            if time.monotonic() > deadline:
                causes = "".join(f"\n  a packet {text}" for text in self._causes.values())
                raise RunError(
                    f"no valid packet came to {shown(self._plant.listen)} in {FIRST_PATIENCE:g} s; "
                    f"start the outside plant first, and try `pnpgrid watch`{causes}"
                )
            try:
                self._send(dict(self._plant.safe))
            except OSError as error:
                raise RunError(
                    f"cannot send from {shown(self._plant.listen)} to {shown(self._plant.send)}: "
                    f"{error.strerror}; for another machine, listen on this machine's own address"
                ) from None
            select.select([port.socket], [], [], 0.05)
        self._begin_with(packets[-1])
        return self.observer.state

    def sense(self) -> Sampled:
        """Read the packets of the last period."""
        now, packets = time.monotonic(), self._receive()
        if self._read_at is None:
            packets, self._heard_at = self._fresh_first_packet(), time.monotonic()
        elif now - self._read_at > _OLDEST * self._period:  # this process was held up
            packets = []
        self._read_at = time.monotonic()
        if packets:
            self._take(packets)
        else:
            self._stale_ticks += 1
            if not self._is_silent and now - self._heard_at > self._plant.timeout:
                self._fall_silent()
        forced = None
        if self._is_silent:
            forced = [self._plant.safe.get(name, 0.0) for name in self._commands]
        return Sampled(self._observed([]), self.observer.readings(), bool(packets), forced)

    def change(self, network: Network, events: Sequence[Event]) -> Array:
        """Set the inputs for the events of one tick, and note any trip."""
        self._tripped.update(event.dgu for event in events if isinstance(event, Trip))
        return super().change(network, events)

    def step(self, commands: list[float]) -> Step:
        """Send the commands. The state stays as it is until the next `sense`."""
        safe, dgus = self._plant.safe, self._network.dgus
        self._inputs.update(zip(self._commands, commands, strict=True))
        self._tripped -= {dgu.id for dgu, u in zip(dgus, commands, strict=True) if u}
        outputs = dict(safe) if self._is_silent else {**safe, **self._inputs}
        for (role, node), name in self._wiring.driven.items() if self._tripped else ():
            if node in self._tripped and role in ("u", "plugged"):
                outputs[name] = safe.get(name, 0.0)
        try:
            self._send(outputs)
        except OSError as error:
            self._report_once(f"could not be sent: {error.strerror}")
        self._tick += 1
        return self._observed([outputs.get(name, 0.0) for name in self._commands])

    def close(self) -> None:
        """Send the safe values, and close the socket."""
        if self._port is None:
            return
        for _ in range(_SAFE_REPEATS):
            with suppress(OSError):
                self._send(dict(self._plant.safe))
            time.sleep(0.002)
        self._port.socket.close()
        self._port = None
        if self._stale_ticks:
            self.warnings.append(
                f"{self._stale_ticks} of {self._tick + 1} ticks had no fresh packet; the trace "
                "repeats the sample before each, and the agents got none"
            )

    def _receive(self) -> list[dict[str, float]]:
        packets = []
        for packet in self._port.receive() if self._port else ():
            if isinstance(packet, PacketError):
                self._report_once(str(packet))
            else:
                packets.append(packet)
        return packets

    def _fresh_first_packet(self) -> list[dict[str, float]]:
        """Wait briefly for a new packet. Those that came while the agents started are old."""
        assert self._port is not None
        self._port.forget_count()
        select.select([self._port.socket], [], [], self._period / 2)
        return self._receive()[-1:]

    def _samples(self, packets: list[dict[str, float]]) -> Array:
        names = self._wiring.measured.values()
        return np.array([[packet[name] for name in names] for packet in packets])

    def _begin_with(self, packet: dict[str, float]) -> None:
        self.observer.begin(self._samples([packet])[0])
        self._own_time = packet.get(TIME, 0.0)

    def _take(self, packets: list[dict[str, float]]) -> None:
        if self._tick:
            own_dt = packets[-1].get(TIME, 0.0) - self._own_time
            dt = (self._tick - self._fresh_tick) * self._period
            self.observer.advance(self._samples(packets), dt, own_dt if own_dt > 0 else None)
            self._own_time = packets[-1].get(TIME, 0.0)
        else:
            self._begin_with(packets[-1])
        self._fresh_tick, self._heard_at, self._is_silent = self._tick, time.monotonic(), False

    def _fall_silent(self) -> None:
        assert self._port is not None
        self._is_silent = True
        self._port.forget_count()

    def _send(self, outputs: dict[str, float]) -> None:
        assert self._port is not None
        packet = self._outputs.pack(outputs, self._sent, self._tick * self._period)
        self._sent += 1
        self._port.socket.sendto(packet, self._plant.send)

    def _report_once(self, text: str) -> None:
        cause = without_numbers(text)
        if cause not in self._causes and len(self._causes) < _MOST_CAUSES:
            self._causes[cause] = text
            self.warnings.append(f"a packet {text}")

"""The UDP socket to an outside plant. It takes only valid packets from the one accepted sender."""

import socket
from collections.abc import Iterator

from pnpgrid.bus.errors import RunError
from pnpgrid.plant.grid.outside import COUNTER, Endpoint, UdpPlant

from .packets import Layout, PacketError, counter_range

_LARGEST_PACKET = 2**16  # bytes
_MOST_AT_ONCE = 2000  # packets that are read in one call, so that a flood cannot stop the plant


def shown(endpoint: Endpoint) -> str:
    """Return an endpoint as a scenario has it."""
    host, port = endpoint
    if not port:
        return host
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Port:
    """A socket that listens from its creation on. That raises RunError if it cannot."""

    def __init__(self, plant: UdpPlant) -> None:
        self.inputs = Layout(plant.inputs, plant.align)
        self._plant = plant
        counters = (counter_range(x.code) for x in plant.inputs if x.name == COUNTER)
        self._counter_range = next(counters, None)
        self._count: float | None = None  # of the newest packet
        family = socket.AF_INET6 if ":" in plant.listen[0] else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        try:
            self.socket.bind(plant.listen)
        except OSError as error:
            self.socket.close()
            raise RunError(f"cannot listen on {shown(plant.listen)}: {error.strerror}") from None

    def receive(self) -> Iterator[dict[str, float] | PacketError]:
        """Yield the values of each packet that is waiting, or why it cannot be used."""
        for _ in range(_MOST_AT_ONCE):
            try:
                packet, sender = self.socket.recvfrom(_LARGEST_PACKET)
            except BlockingIOError:
                return
            except ConnectionError:  # an earlier packet of ours found no listener
                continue
            try:
                yield self._decode(packet, sender[:2])
            except PacketError as error:
                yield error

    def forget_count(self) -> None:
        """Take any number for the next packet. A plant that has been silent may have restarted."""
        self._count = None

    def _decode(self, packet: bytes, sender: Endpoint) -> dict[str, float]:
        host, port = self._plant.accept
        if sender[0] != host or port not in (0, sender[1]):
            raise PacketError(
                f"came from {shown(sender)}, and only {shown(self._plant.accept)} is accepted; "
                "if that is the plant, name it with the key accept"
            )
        values = self.inputs.unpack(packet)
        if wrap := self._counter_range:
            if (
                self._count is not None
                and not 0 < (values[COUNTER] - self._count) % wrap < wrap / 2
            ):
                raise PacketError("has a counter that did not advance, so it is stale")
            self._count = values[COUNTER]
        return values

"""Which measurements an agent believes."""

from pnpgrid.bus.messages import Measurement

_MOST_GAPS = 500  # as many as surely fit in a message


class Sequence:
    """Takes measurements in order, and is not thrown off by one from the past or the future.

    A gap longer than the age limit always leaves the plant holding. So a longer jump, either way,
    counts only when two held measurements in a row agree on it.
    """

    def __init__(self, reach: int) -> None:
        self.last: int | None = None
        self.missed: list[int] = []  # the gaps that a replay may need, as in `Command`
        self._reach = reach  # the age limit, in ticks
        self.suspect: int | None = None

    def fault(self, measurement: Measurement) -> str:
        """Take a measurement and return "", or say why it must be dropped."""
        tick, last, suspect = measurement.tick, self.last, self.suspect
        self.suspect = None
        if last is not None and not 0 < tick - last <= self._reach:
            if tick == last:
                return "duplicate"
            confirmed = suspect is not None and 0 < tick - suspect <= self._reach
            if not (confirmed and measurement.held):
                if measurement.held and abs(tick - last) > self._reach:
                    self.suspect = tick
                return "reordered" if tick < last else "future"
        expected = 0 if last is None else last + 1
        if tick > expected:
            self.missed = [*self.missed[-_MOST_GAPS * 2 :], expected, tick]
        elif tick < expected:
            self.missed = []
        if self.missed and self.missed[1] < tick - self._reach:
            self.missed = self.missed[2:]
        self.last = tick
        return ""

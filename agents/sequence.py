"""Which measurements an agent believes."""

from ..bus.messages import Measurement


class Sequence:
    """Takes measurements in order, and is not thrown off by one from the past or the future.

    A gap longer than the age limit always leaves the plant holding. So a longer jump, either way,
    counts only when two held measurements in a row agree on it.
    """

    def __init__(self, reach: int) -> None:
        self.last: int | None = None
        self.since = 0  # no measurement was missed from this tick on
        self._reach = reach  # the age limit, in ticks
        self._suspect: int | None = None

    def fault(self, measurement: Measurement) -> str:
        """Take a measurement and return "", or say why it must be dropped."""
        tick, last, suspect = measurement.tick, self.last, self._suspect
        self._suspect = None
        if last is not None and not 0 < tick - last <= self._reach:
            if tick == last:
                return "duplicate"
            confirmed = suspect is not None and 0 < tick - suspect <= self._reach
            if not (confirmed and measurement.held):
                if measurement.held and abs(tick - last) > self._reach:
                    self._suspect = tick
                return "reordered" if tick < last else "future"
        if last is None or tick != last + 1:
            self.since = tick
        self.last = tick
        return ""

"""Deciding from their ticks which measurements an agent accepts."""

from pnpgrid.bus.messages import Measurement

_MAX_GAPS = 500  # earlier gaps to keep; so many surely fit in a message


class TickSequence:
    """A filter that accepts measurements in order, and drops stray ones from the past or future.

    A step forward of up to the age limit is always accepted. A real gap that is longer always
    leaves the plant holding. So a longer jump, forward or back, is accepted only when two held
    measurements in a row agree on it.
    """

    def __init__(self, max_age_ticks: int) -> None:
        self.last: int | None = None  # the tick of the last accepted measurement
        self.unconfirmed: int | None = None  # the tick of a long jump that has been seen once
        # The recent gaps, which a replay needs. As in `Command.missed`, each gap has two entries:
        # the first tick that was missed, and the next tick that was seen.
        self.missed: list[int] = []
        self._max_age_ticks = max_age_ticks

    def accept_or_explain(self, measurement: Measurement) -> str:
        """Accept a measurement and return "", or return the cause for which it is dropped."""
        tick, last, max_step = measurement.tick, self.last, self._max_age_ticks
        unconfirmed, self.unconfirmed = self.unconfirmed, None
        if last is not None and not 0 < tick - last <= max_step:
            if tick == last:
                return "duplicate"
            confirms_jump = unconfirmed is not None and 0 < tick - unconfirmed <= max_step
            if not (confirms_jump and measurement.held):
                if measurement.held and abs(tick - last) > max_step:
                    self.unconfirmed = tick
                return "reordered" if tick < last else "future"

        expected = 0 if last is None else last + 1
        if tick > expected:
            self.missed = [*self.missed[-_MAX_GAPS * 2 :], expected, tick]
        elif tick < expected:  # a jump back, after which the earlier gaps mean nothing
            self.missed = []
        if self.missed:
            end_of_oldest_gap = self.missed[1]
            if end_of_oldest_gap < tick - max_step:
                self.missed = self.missed[2:]
        self.last = tick
        return ""

"""The trace's further columns. They appear as they are first given a value, and then stay."""

from collections.abc import Container, Mapping
from math import nan

from pnpgrid.bus.limits import MAX_SIGNAL_NAME, MAX_SIGNALS

from .recording.journal import Journal, Warned
from .recording.trace import OWN, Signal


class Signals:
    def __init__(self, journal: Journal) -> None:
        self.columns: tuple[Signal, ...] = ()
        self.values: list[float] = []  # the present ones
        self.own: list[int] = []  # the columns of the controllers' own
        self._journal = journal
        self._places: dict[tuple[str, str, str], dict[str, int]] = {}
        self._added: list[Signal] = []

    def put(self, kind: str, dgu: str, given: Mapping[str, float], peer: str = "") -> None:
        """Replace all values of this kind, for this DGU and peer."""
        places, values = self._places.setdefault((kind, dgu, peer), {}), self.values
        if given.keys() != places.keys():
            for name in [name for name in given if name not in places]:
                self._add(Signal(kind, dgu, name, peer), places)
        for name, at in places.items():
            values[at] = given.get(name, nan)

    def clear(self, kinds: Container[str]) -> None:
        for at, signal in enumerate(self.columns):
            if signal.kind in kinds:
                self.values[at] = nan

    def settle(self) -> tuple[Signal, ...]:
        """The columns, with those that have been added since the last call."""
        if self._added:
            self.columns, self._added = (*self.columns, *self._added), []
            self.own = [at for at, signal in enumerate(self.columns) if signal.kind == OWN]
        return self.columns

    def _add(self, signal: Signal, places: dict[str, int]) -> None:
        if len(places) < MAX_SIGNALS and len(signal.name) <= MAX_SIGNAL_NAME:
            places[signal.name] = len(self.values)
            self.values.append(nan)
            self._added.append(signal)
        else:
            text = (
                f"not all signals of DGU {signal.dgu} are recorded: a run takes {MAX_SIGNALS} "
                f"different names from each, of up to {MAX_SIGNAL_NAME} characters"
            )
            self._journal.once(Warned(text, dgu=signal.dgu, topic="signals"))

"""The trace's optional columns. A column appears when it first gets a value, and then stays."""

from collections.abc import Container, Mapping
from math import nan

from pnpgrid.bus.limits import MAX_SIGNAL_NAME, MAX_SIGNALS

from .recording.journal import Journal, Warned
from .recording.trace import OWN, Signal


class Signals:
    """The names and the present values of a run's signals. NaN stands for no value."""

    def __init__(self, journal: Journal) -> None:
        self.columns: tuple[Signal, ...] = ()
        self.values: list[float] = []  # the present value of each column
        self.own: list[int] = []  # the indices of the columns that controllers record
        self._journal = journal
        # Each column's index, by (kind, DGU, peer) and then by name.
        self._indices: dict[tuple[str, str, str], dict[str, int]] = {}
        self._added: list[Signal] = []  # already in `values`, but not yet in `columns`

    def put(self, kind: str, dgu: str, given: Mapping[str, float], peer: str = "") -> None:
        """Replace all values of this kind, for this DGU and peer. Names not given become NaN."""
        indices, values = self._indices.setdefault((kind, dgu, peer), {}), self.values
        if given.keys() != indices.keys():
            for name in [name for name in given if name not in indices]:
                self._add(Signal(kind, dgu, name, peer), indices)
        for name, index in indices.items():
            values[index] = given.get(name, nan)

    def clear(self, kinds: Container[str]) -> None:
        """Set all signals of these kinds to NaN."""
        for index, signal in enumerate(self.columns):
            if signal.kind in kinds:
                self.values[index] = nan

    def settle(self) -> tuple[Signal, ...]:
        """Append the newly added signals to `columns`, and return `columns`.

        The result is the same object as long as no signal is added. The trace writer relies on it.
        """
        if self._added:
            self.columns, self._added = (*self.columns, *self._added), []
            self.own = [index for index, signal in enumerate(self.columns) if signal.kind == OWN]
        return self.columns

    def _add(self, signal: Signal, indices: dict[str, int]) -> None:
        if len(indices) < MAX_SIGNALS and len(signal.name) <= MAX_SIGNAL_NAME:
            indices[signal.name] = len(self.values)
            self.values.append(nan)
            self._added.append(signal)
        else:
            text = (
                f"not all signals of DGU {signal.dgu} are recorded: a run takes {MAX_SIGNALS} "
                f"different names from each, of up to {MAX_SIGNAL_NAME} characters"
            )
            self._journal.once(Warned(text, dgu=signal.dgu, topic="signals"))

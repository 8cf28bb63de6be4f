"""Drawing a run on the user's own axes."""

from collections.abc import Sequence
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples
from pnpgrid.lab.inputs.values.problems import show, suggestion
from pnpgrid.lab.output.names import line_names
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids
from pnpgrid.plant.recording.trace import OWN

from .curves import curves
from .plotting import colour

_LABELS = {
    "V": "voltage (V)",
    "I": "current (A)",
    "u": "command (V)",
    "line_I": "line current (A)",
    "loading": "loading (%)",
}

# The id, its place among the colours, its label and its values.
Curve = tuple[str, int, str, Array]


def _curves(record: Record, x: Samples, quantity: str) -> list[Curve]:
    network, dgus = record.final, record.final.dgus
    if quantity == "line_I":
        names = enumerate(line_names(network))
        return [
            (name, k, " → ".join(network.lines[k].between), x.line_I[:, k]) for k, name in names
        ]
    columns = {
        "loading": [(j, 100 * x.I[:, j] / dgu.rating) for j, dgu in enumerate(dgus) if dgu.rating],
        **{name: list(enumerate(getattr(x, name).T)) for name in ("V", "I", "u")},
    }.get(quantity)
    if columns is None:
        own = (
            (k, s.dgu) for k, s in enumerate(record.signals) if (s.kind, s.name) == (OWN, quantity)
        )
        columns = [(network.dgu_index[dgu], x.signals[:, k]) for k, dgu in own]
    found = [(dgus[j].id, j, f"DGU {dgus[j].id}", values) for j, values in columns]
    for k, bus in enumerate(network.buses if quantity == "V" else ()):
        found.append((bus.id, len(dgus) + k, f"bus {bus.id}", x.bus_V[:, k]))
    return found


def draw_run(
    record: Record,
    quantity: str,
    axes: Any,
    ids: Sequence[str] | None,
    ticks: range,
    look: dict[str, Any],
) -> Any:
    known = [*_LABELS, *dict.fromkeys(s.name for s in record.signals if s.kind == OWN)]
    if quantity not in known:
        raise BadInputError(
            f"the run has no quantity {show(quantity)}; {suggestion(quantity, known)}"
        )
    x = curves(record, ticks.start, ticks.stop)
    found = _curves(record, x, quantity)
    if unknown := [name for name in ids or () if name not in {curve[0] for curve in found}]:
        there = list_ids(curve[0] for curve in found) or "none"
        raise BadInputError(f"there is no {quantity} for {list_ids(unknown)}; there is for {there}")
    if not found:
        lacking = "no DGU has a rating" if quantity == "loading" else "the grid has no line"
        raise BadInputError(f"there is no {quantity} to draw, as {lacking}")
    if axes is not None and not hasattr(axes, "plot"):
        raise BadInputError("ax should be one of matplotlib's axes, such as axes[0]")
    if axes is None:
        from matplotlib import pyplot  # noqa: PLC0415 (it chooses a back end)

        axes = pyplot.gca()
    chosen = [curve for curve in found if ids is None or curve[0] in ids]
    for _, place, label, values in chosen:
        own = {"label": label.replace("$", r"\$")}
        own |= {} if "label" in look or "c" in look else {"color": colour(place)}
        several = "label" in look and len(chosen) > 1
        both = {"label": f"{look['label']}: {own['label']}"} if several else {}
        axes.plot(x.t, values, **own | look | both)
    axes.set(xlabel="time (s)", ylabel=_LABELS.get(quantity, quantity.replace("$", r"\$")))
    if 0 < len(chosen) <= len(PALETTE):
        axes.legend()
    return axes

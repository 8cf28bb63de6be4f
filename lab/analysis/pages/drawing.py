"""Drawing a run on the user's own axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples
from pnpgrid.lab.inputs.values.problems import show, suggestion
from pnpgrid.lab.output.names import line_names
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids
from pnpgrid.plant.recording.trace import OWN

from .curves import curves, source_curve
from .day_axis import label_with_time_of_day
from .plotting import colour

_LABELS = {
    "V": "voltage (V)",
    "I": "current (A)",
    "u": "command (V)",
    "line_I": "line current (A)",
    "loading": "loading (%)",
}
# A controller's own signal with one of these names takes precedence.
_SOURCE_LABELS = {"power": "power (W)", "soc": "state of charge (%)"}
_WHY_NONE = {"loading": "no DGU has a rating", "soc": "no DGU has a battery"}


class _Curve(NamedTuple):
    id: str  # of the DGU, bus or line
    colour_index: int
    label: str
    values: Array
    dashed: bool = False


def _dgu_columns(record: Record, samples: Samples, quantity: str) -> list[tuple[int, Array]]:
    """Return the index and the values of each DGU that has this quantity."""
    network = record.final
    if quantity in ("V", "I", "u"):
        return list(enumerate(getattr(samples, quantity).T))
    if quantity == "loading":
        return [
            (j, 100 * samples.I[:, j] / dgu.rating)
            for j, dgu in enumerate(network.dgus)
            if dgu.rating
        ]
    return [
        (network.dgu_index[signal.dgu], samples.signals[:, k])
        for k, signal in enumerate(record.signals)
        if signal.kind == OWN and signal.name == quantity
    ]


def _curves_of(record: Record, samples: Samples, quantity: str) -> list[_Curve]:
    """Return a curve for each DGU, bus or line that has this quantity."""
    network, dgus = record.final, record.final.dgus
    if quantity == "line_I":
        return [
            _Curve(name, k, " → ".join(network.lines[k].between), samples.line_I[:, k])
            for k, name in enumerate(line_names(network))
        ]
    found = [
        _Curve(dgus[j].id, j, f"DGU {dgus[j].id}", values)
        for j, values in _dgu_columns(record, samples, quantity)
    ]
    if quantity == "V":
        found += [
            _Curve(bus.id, len(dgus) + k, f"bus {bus.id}", samples.bus_V[:, k])
            for k, bus in enumerate(network.buses)
        ]
    return found


def _curves_of_sources(record: Record, quantity: str, ticks: range) -> tuple[Array, list[_Curve]]:
    """Return the times, and the curves of "power" with PV's available power, or those of "soc"."""
    dgus = record.final.dgus
    t, values = source_curve(record, quantity, ticks.start, ticks.stop)
    if quantity == "soc":
        return t, [
            _Curve(dgus[j].id, j, f"DGU {dgus[j].id}", 100 * values[:, j])
            for j in record.final.batteries
        ]
    found = [_Curve(dgu.id, j, f"DGU {dgu.id}", values[:, j]) for j, dgu in enumerate(dgus)]
    if with_pv := [j for j, dgu in enumerate(dgus) if dgu.hardware.pv]:
        _, available = source_curve(record, "available", ticks.start, ticks.stop)
        found += [
            _Curve(dgus[j].id, j, f"DGU {dgus[j].id}, available", available[:, j], dashed=True)
            for j in with_pv
        ]
    return t, found


def _escaped(text: str) -> str:
    """Keep matplotlib from reading a dollar sign as the start of a formula."""
    return text.replace("$", r"\$")


def _plot_options(curve: _Curve, look: dict[str, Any], *, several: bool) -> dict[str, Any]:
    """Merge a curve's own label and colour with the user's options, which take precedence."""
    label = _escaped(curve.label)
    options = {"label": label}
    if "label" not in look and "c" not in look:
        options["color"] = colour(curve.colour_index)
    if curve.dashed and "ls" not in look:
        options["linestyle"] = "--"
    options |= look
    if "label" in look and several:
        options["label"] = f"{look['label']}: {label}"
    return options


def draw_run(
    record: Record,
    quantity: str,
    axes: Any,
    ids: Sequence[str] | None,
    ticks: range,
    look: dict[str, Any],
) -> Any:
    """Draw one quantity over these ticks, and return the axes. This carries out `Run.plot`.

    If `axes` is None, the current axes are used. `ids` chooses DGUs, buses or lines, and None
    chooses all. `look` holds further options for `axes.plot`.
    """
    signal_names = dict.fromkeys(signal.name for signal in record.signals if signal.kind == OWN)
    known = [*_LABELS, *(_SOURCE_LABELS | signal_names)]
    if quantity not in known:
        raise BadInputError(
            f"the run has no quantity {show(quantity)}; {suggestion(quantity, known)}"
        )
    is_of_sources = quantity in _SOURCE_LABELS and quantity not in signal_names
    if is_of_sources:
        t, found = _curves_of_sources(record, quantity, ticks)
    else:
        samples = curves(record, ticks.start, ticks.stop)
        t, found = samples.t, _curves_of(record, samples, quantity)
    available = [curve.id for curve in found if not curve.dashed]
    if unknown := [name for name in ids or () if name not in available]:
        there = list_ids(available) or "none"
        raise BadInputError(f"there is no {quantity} for {list_ids(unknown)}; there is for {there}")
    if not found:
        lacking = _WHY_NONE.get(quantity, "the grid has no line")
        raise BadInputError(f"there is no {quantity} to draw, as {lacking}")
    if axes is not None and not hasattr(axes, "plot"):
        raise BadInputError("ax should be one of matplotlib's axes, such as axes[0]")
    if axes is None:
        from matplotlib import pyplot  # noqa: PLC0415 (it chooses a back end)

        axes = pyplot.gca()
    chosen = [curve for curve in found if ids is None or curve.id in ids]
    for curve in chosen:
        axes.plot(t, curve.values, **_plot_options(curve, look, several=len(chosen) > 1))
    labels = _SOURCE_LABELS if is_of_sources else _LABELS
    axes.set(xlabel="time (s)", ylabel=labels.get(quantity, _escaped(quantity)))
    day = record.experiment.day
    if is_of_sources and day and not axes.child_axes:  # an earlier call may have added that axis
        label_with_time_of_day(axes.secondary_xaxis("top"), day, t[0], t[-1])
    if 0 < len(chosen) <= len(PALETTE):
        axes.legend()
    return axes

"""The tables [[timing]], which `pnpgrid export --timing` writes."""

from itertools import pairwise
from typing import Any

from pnpgrid.bus.limits import MAX_TICKS
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.timing import LOST, Timing


def read_timings(top: Table, network: Network) -> tuple[Timing, ...]:
    """Read the top-level key `timing`."""
    tables = top.get("timing") or []
    if not isinstance(tables, list) or not all(isinstance(item, dict) for item in tables):
        top.complain("timing should be tables that `pnpgrid export --timing` has written")
        return ()
    timings = []
    for number, values in enumerate(tables, 1):
        table = Table(values, f"timing {number}", top.problems)
        dgu, peer = table.name("dgu", required=True), table.name("peer")
        for name in (dgu, peer):
            if name and name not in network.dgu_index:
                table.complain(f'there is no DGU "{name}"')
        late, missed = _read_spans(table, "late", 3), _read_spans(table, "missed", 2)
        until = table.whole("until", 1, MAX_TICKS)
        timings.append(Timing(dgu or "", peer or "", late, missed, until))
        table.finish()
    return tuple(timings)


def _read_spans(table: Table, key: str, length: int) -> tuple[Any, ...]:
    spans = table.get(key) or []

    def is_span(span: Any) -> bool:
        is_numbers = isinstance(span, list) and [type(x) for x in span] == [int] * length
        return is_numbers and span[0] < span[1] and span[-1] >= LOST

    is_valid = isinstance(spans, list) and all(map(is_span, spans))
    if is_valid and all(span[1] <= following[0] for span, following in pairwise(spans)):
        return tuple(map(tuple, spans))
    shape = "[first, end, ticks late]" if length == 3 else "[first, end]"
    table.reject(key, f"should be lists {shape} of whole ticks, in order")
    return ()


def timing_values(timing: Timing) -> dict[str, Any]:
    """Return a timing as its table."""
    values = vars(timing) | {key: list(map(list, vars(timing)[key])) for key in ("late", "missed")}
    return {key: value for key, value in values.items() if value}

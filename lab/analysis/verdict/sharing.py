"""What the verdict and the warnings say about sharing the load."""

from collections.abc import Iterable, Iterator

from pnpgrid.agents.sharing import LEAD, LIMIT, SILENCE
from pnpgrid.lab.analysis.measures.outcome import OSCILLATING
from pnpgrid.lab.analysis.measures.results import PeerResult, Report
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.output.wording import percent, spread_words, volts
from pnpgrid.plant.grid.peer_events import Tamper
from pnpgrid.plant.grid.sharing import SHARED
from pnpgrid.plant.grid.wording import list_ids
from pnpgrid.plant.recording.trace import HEARD


def is_meant_to_share(report: Report) -> bool:
    return any(dgu.sharing or dgu.layer or dgu.droop for dgu in report.dgus.values())


def _pair_names(pairs: Iterable[PeerResult]) -> str:
    return list_ids(("–".join(pair.between) for pair in pairs), 5)


def sharing_sentences(report: Report) -> Iterator[str]:
    found = report.sharing
    if not (found and found.groups and found.error_range and is_meant_to_share(report)):
        return
    error, (least, most) = found.error or 0.0, found.error_range
    swung = report.outcome == OSCILLATING
    switched_on = any(dgu.sharing for dgu in report.dgus.values())
    failed = switched_on and (most if swung else error) > SHARED
    subject = "The load is NOT shared: the loadings" if failed else "The loadings"
    subject += " within each island" * (len(found.groups) > 1)
    offset = max((group.mean_voltage - group.mean_reference for group in found.groups), key=abs)
    if swung:
        yield (
            f"{subject} swung between {spread_words(least)} and {spread_words(most)} of a "
            f"rating apart."
        )
    else:
        yield (
            f"{subject} ended {spread_words(error)} of a rating apart, with the weighted mean "
            f"voltage within {volts(abs(offset))} of its reference"
            f"{', both averaged over the noise' * (report.noise_floor is not None)}."
        )
    if winding := _pair_names(pair for pair in found.peers if pair.winding_up):
        yield f"But that will not last: the peers {winding} are still winding up, towards a bound."


def _idle_tampering(record: Record) -> Iterator[str]:
    for event in (event for event in record.events if isinstance(event, Tamper)):
        sent = [
            s.name
            for s in record.signals
            if (s.kind, s.dgu, s.peer) == (HEARD, event.dgu, event.peer)
        ]
        if unknown := [name for name, _ in event.bias if name not in sent]:
            yield (
                f"the bias of {list_ids(unknown)} in what DGU {event.dgu} hears from {event.peer} "
                f"had NO effect: those messages hold {list_ids(sent) or 'nothing'}"
            )


def sharing_warnings(record: Record, report: Report) -> Iterator[str]:
    yield from _idle_tampering(record)
    if biased := [name for name, dgu in report.dgus.items() if dgu.bias]:
        yield (
            f"the sensors of DGU {list_ids(biased)} end biased; all figures are of the true values"
        )
    if not (found := report.sharing):
        return
    if found.at_limit:
        yield (
            f"sharing has shifted the reference of DGU {list_ids(found.at_limit)} to its limit of "
            f"{percent(LIMIT)}, so neither the loadings nor the mean voltage are held"
        )
    active = {
        name: dgu for name, dgu in report.dgus.items() if dgu.plugged and (dgu.sharing or dgu.layer)
    }

    def is_silent(pair: PeerResult) -> bool:
        patience = SILENCE * LEAD * min(active[end].max_age or 0.0 for end in pair.between)
        return pair.age is None or pair.age > patience

    pairs = [pair for pair in found.peers if active.keys() >= set(pair.between)]
    for words, chosen in {
        "end in different islands, between which no current can be shared": [
            pair for pair in pairs if not pair.same_island
        ],
        "end without hearing each other": list(filter(is_silent, pairs)),
        "end with a fault in what one hears": [pair for pair in pairs if pair.tampered],
    }.items():
        if chosen:
            yield f"the peers {_pair_names(chosen)} {words}"

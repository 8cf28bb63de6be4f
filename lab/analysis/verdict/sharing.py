"""The findings about sharing the load."""

from collections.abc import Iterable, Iterator

from pnpgrid.agents.sharing import LEAD, SILENCE
from pnpgrid.lab.analysis.measures.outcome import OSCILLATING
from pnpgrid.lab.analysis.measures.results import PeerResult, Report
from pnpgrid.lab.analysis.measures.tampering import inert_faults, pairs_with_active_fault
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.output.wording import percent, spread_words, volts
from pnpgrid.plant.grid.findings import Finding, finding
from pnpgrid.plant.grid.sharing import SHARED
from pnpgrid.plant.grid.wording import list_ids

_MOST_PAIRS_NAMED = 5


def is_meant_to_share(report: Report) -> bool:
    """Return whether any DGU shares load on purpose: by a second layer, or by droop."""
    return any(dgu.sharing or dgu.layer or dgu.droop for dgu in report.dgus.values())


def _pair_names(pairs: Iterable[PeerResult]) -> str:
    return list_ids(("–".join(pair.between) for pair in pairs), _MOST_PAIRS_NAMED)


def _ends_of(pairs: Iterable[PeerResult]) -> list[str]:
    return [end for pair in pairs for end in pair.between]


def of_loadings(report: Report) -> Iterator[Finding]:
    """Yield findings on how equal the loadings were at the end of the run."""
    sharing = report.sharing
    if not (sharing and sharing.groups and sharing.error_range and is_meant_to_share(report)):
        return
    error = sharing.error or 0.0
    least, most = sharing.error_range
    oscillating = report.outcome == OSCILLATING
    switched_on = any(dgu.sharing for dgu in report.dgus.values())
    failed = switched_on and (most if oscillating else error) > SHARED
    kind, ids = "not shared" if failed else "sharing", [d for g in sharing.groups for d in g.dgus]
    subject = "the load is NOT shared: the loadings" if failed else "the loadings"
    if len(sharing.groups) > 1:
        subject += " within each island"
    if oscillating:
        text = (
            f"{subject} swung between {spread_words(least)} and {spread_words(most)} of a "
            f"rating apart."
        )
    else:
        offset = max(abs(group.mean_voltage - group.mean_reference) for group in sharing.groups)
        averaged = "" if report.noise_floor is None else ", both averaged over the noise"
        text = (
            f"{subject} ended {spread_words(error)} of a rating apart, with the weighted mean "
            f"voltage within {volts(offset)} of its reference{averaged}."
        )
    yield finding(kind, ids, text)
    if winding := [pair for pair in sharing.peers if pair.winding_up]:
        text = f"this state will not last: the peers {_pair_names(winding)} are still winding up"
        yield finding("moving", _ends_of(winding), text)


def of_faults(record: Record, report: Report) -> Iterator[Finding]:
    """Yield warnings on biased sensors, on references at their limit, and on faults of peers."""
    inert = inert_faults(record)
    yield from (finding("fault", each.dgus, each.describe("had")) for each in inert)
    if biased := [name for name, dgu in report.dgus.items() if dgu.bias]:
        yield finding(
            "fault",
            biased,
            f"the sensors of DGU {list_ids(biased)} end biased; all figures are of the true values",
        )
    sharing = report.sharing
    if not sharing:
        return
    if sharing.at_limit:
        limits = sorted({report.dgus[dgu].sharing_limit or 0.0 for dgu in sharing.at_limit})
        yield finding(
            "fault",
            sharing.at_limit,
            f"sharing has shifted the reference of DGU {list_ids(sharing.at_limit)} to its limit "
            f"of {' or '.join(map(percent, limits))} (sharing_limit), so neither the loadings nor "
            "the mean voltage are held",
        )
    yield from _peer_warnings(sharing.peers, report, pairs_with_active_fault(record, inert))


def _peer_warnings(
    peers: Iterable[PeerResult], report: Report, faulty: set[frozenset[str]]
) -> Iterator[Finding]:
    """Warn of faulty pairs. A pair counts only if both DGUs end plugged and run a second layer."""
    active = {
        name: dgu for name, dgu in report.dgus.items() if dgu.plugged and (dgu.sharing or dgu.layer)
    }

    def is_silent(pair: PeerResult) -> bool:
        timeout = SILENCE * LEAD * min(active[end].max_age or 0.0 for end in pair.between)
        return pair.age is None or pair.age > timeout

    pairs = [pair for pair in peers if all(end in active for end in pair.between)]
    if separated := [pair for pair in pairs if not pair.same_island]:
        yield finding(
            "fault",
            _ends_of(separated),
            f"the peers {_pair_names(separated)} end in different islands, between which no "
            "current can be shared",
        )
    if silent := [pair for pair in pairs if is_silent(pair)]:
        yield finding(
            "fault",
            _ends_of(silent),
            f"the peers {_pair_names(silent)} end without hearing each other",
        )
    if tampered := [pair for pair in pairs if frozenset(pair.between) in faulty]:
        yield finding(
            "fault",
            _ends_of(tampered),
            f"the peers {_pair_names(tampered)} end with a fault in what one hears",
        )

"""Names by which the same event is found in different runs."""

from pnpgrid.lab.analysis.measures.results import EventResult, Report
from pnpgrid.lab.output.names import numbered


def event_names(report: Report) -> dict[str, EventResult]:
    """Return a run's events by names such as "plug 3", which do not depend on an event's time.

    A name that occurs again gets a number, as in "plug 3#2".
    """
    names = []
    for event in report.events:
        target = event.dgu or "–".join(event.between or ())
        names.append(f"{event.do} {target}".strip())
    return dict(zip(numbered(names), report.events, strict=True))

"""Names by which the same event is found in different runs."""

from pnpgrid.lab.analysis.measures.results import EventResult, Report
from pnpgrid.lab.output.names import numbered


def event_names(report: Report) -> dict[str, EventResult]:
    """Names that match from one run to another, whenever the events happened."""
    names = (f"{e.do} {e.dgu or '–'.join(e.between or ())}".strip() for e in report.events)
    return dict(zip(numbered(names), report.events, strict=True))

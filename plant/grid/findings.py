"""A verdict is a list of findings. `status`, the report, `check` and a sweep all use this type.

docs/verdicts.md lists the kinds for users.
"""

from collections.abc import Iterable
from dataclasses import dataclass

FAILURE = "failure"  # the grid is not healthy
WARNING = "warning"  # know this before you rely on the result
NOTE = "note"  # a fact that needs no action

# Every kind of finding, the worst first. What the grid did to its loads leads.
KINDS = {
    FAILURE: (
        *("silent", "unserved", "collapsed", "unregulated", "tripped", "unstable", "oscillating"),
        *("overloaded", "saturated", "starved", "no agent", "incomplete"),
    ),
    WARNING: (
        *("differs", "was silent"),
        *("was unserved", "limited", "moving", "unknown", "two equilibria", "not shared"),
        *("excursion", "inrush", "was limited"),
        *(
            "was unstable",
            "was overloaded",
            "was unsettled",
            "late",
            "uncertified",
            "denied",
            "fault",
        ),
        *("journal", "agent", "timing", "messages", "record"),
    ),
    NOTE: (
        *("transient", "at rest", "stable", "source limit", "sharing", "offset", "certified"),
        *("battery", "load margin", "caveat"),
    ),
}
_SEVERITY_OF = {kind: severity for severity, kinds in KINDS.items() for kind in kinds}
_RANK_OF = {kind: rank for rank, kind in enumerate(_SEVERITY_OF)}

# What is known of an island's stability, the worst first.
UNSTABLE, UNKNOWN, STABLE, CERTIFIED = STABILITIES = "unstable", "unknown", "stable", "certified"


@dataclass(frozen=True)
class Finding:
    """One thing that was found out about a grid."""

    kind: str  # one of KINDS
    severity: str  # FAILURE, WARNING or NOTE; it follows from the kind
    nodes: list[str]  # the ids of the DGUs and buses that it is about, the worst first
    text: str  # a whole sentence

    @property
    def clause(self) -> str:
        """The text without its capital letter and its full stop, for use in another sentence."""
        text = self.text.removesuffix(".")
        return text if text[:2].isupper() else text[0].lower() + text[1:]


def finding(kind: str, nodes: Iterable[str], clause: str) -> Finding:
    """Return a finding whose text is this clause as a sentence. It must not start with an id."""
    text = clause[0].upper() + clause[1:] + ("" if clause.endswith(".") else ".")
    return Finding(kind, _SEVERITY_OF[kind], list(dict.fromkeys(nodes)), text)


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings in the order of their kinds, and each text only once."""
    by_text: dict[str, Finding] = {}
    for found in findings:
        by_text.setdefault(found.text, found)
    return sorted(by_text.values(), key=lambda found: _RANK_OF[found.kind])


def worst_stability(stabilities: Iterable[str]) -> str:
    """Return the worst of some islands' stabilities."""
    return min(stabilities, key=STABILITIES.index, default=CERTIFIED)


def is_healthy(findings: Iterable[Finding], stability: str) -> bool:
    """Tell whether a grid is certified or stable, has no failure, and does not still move."""
    is_sound = all(
        found.severity != FAILURE and found.kind not in ("moving", "transient")
        for found in findings
    )
    return is_sound and stability in (CERTIFIED, STABLE)


def verdict(findings: Iterable[Finding]) -> str:
    """Return the findings as one paragraph."""
    return " ".join(found.text for found in findings)


def headline(*, healthy: bool, stability: str) -> str:
    """Return the two fields that sum up some findings, in words."""
    words = {
        CERTIFIED: "certified",
        STABLE: "stable but not certified",
        UNKNOWN: "stability unknown",
        UNSTABLE: "UNSTABLE",
    }
    return f"{'Healthy' if healthy else 'NOT healthy'}; {words[stability]}."


def as_lines(findings: Iterable[Finding]) -> list[str]:
    """Return a line for each finding. A failure and a warning are marked as such."""
    labels = {FAILURE: "FAILURE: ", WARNING: "warning: "}
    return [labels.get(found.severity, "") + found.text for found in findings]

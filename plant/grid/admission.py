"""May a DGU plug in? The live plant and `check` both ask here."""

from collections.abc import Mapping

from .certificate import Certificate
from .events import Plug


def objection(plug: Plug, certificates: Mapping[str, Certificate]) -> str:
    """Why a plug needs force, or "". `certificates` are those of the agents that are alive."""
    own = certificates.get(plug.dgu)
    if own is None:
        return "it has no agent, and so no certificate"
    return "" if own.tests else f"it has no valid certificate: {own.reason}"

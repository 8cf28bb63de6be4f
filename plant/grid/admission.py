"""May a DGU plug in? The live plant and `check` both ask here.

A plug is denied only because of gains. A load outside the guarantee, or a neighbour without a
certificate, makes the island uncertified. The new DGU causes neither, so it is still admitted.
"""

from pnpgrid.bus.messages import PASSIVITY

from .coverage import Certificates
from .events import Plug
from .network import Network
from .reasons import no_common_test


def objection(plug: Plug, network: Network, certificates: Certificates) -> str:
    """Return why the plug is denied unless it is forced, or "" if it is admitted."""
    certificate = certificates.get(plug.dgu)
    if certificate is None:
        return "it has no agent, and so no certificate"
    if not certificate.tests:
        return f"it has no valid certificate: {certificate.reason}"
    if all(PASSIVITY in other.tests for other in certificates.values() if other.tests):
        return ""  # the usual case, in which the lines do not matter
    after = plug.apply(network)
    if after == network:
        return ""
    island = after.islands[after.island_of[plug.dgu]]
    reason = no_common_test(island, certificates)
    return f"its island would have no common test: {reason.text}" if reason else ""

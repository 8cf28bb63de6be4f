"""May a DGU plug in? The live plant and `check` both ask here.

Only gains can deny a plug. A load outside the guarantee, or a neighbour that has no certificate,
makes the time uncertified, but is not the newcomer's doing.
"""

from pnpgrid.bus.messages import PASSIVITY

from .coverage import Certificates, no_common_test
from .events import Plug
from .network import Network


def objection(plug: Plug, network: Network, certificates: Certificates) -> str:
    """Why a plug into this network needs force, or ""."""
    own = certificates.get(plug.dgu)
    if own is None:
        return "it has no agent, and so no certificate"
    if not own.tests:
        return f"it has no valid certificate: {own.reason}"
    if all(PASSIVITY in other.tests for other in certificates.values() if other.tests):
        return ""  # the usual case, decided without a look at the lines
    after = plug.apply(network)
    island = after.islands[after.island_of[plug.dgu]]
    reason = after != network and no_common_test(island, certificates)
    return f"its island would have no common test: {reason.text}" if reason else ""

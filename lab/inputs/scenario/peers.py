"""Who may talk to whom: a scenario's [[peer]] tables, or `peer = "lines"`."""

from collections.abc import Sequence

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_PEERS
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import PeerPair
from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.wording import list_ids

from .parts import read_link, read_pair


def along_lines(network: Network) -> list[tuple[str, str]]:
    """Return the ends of each line between DGUs. DGUs that meet at a group of buses form a ring."""
    index, buses = network.node_index, len(network.buses)
    ends = [sorted(index[end] for end in line.between) for line in network.lines]
    group = connected(len(index), ((a, b) for a, b in ends if b < buses))
    pairs = [(a, b) for a, b in ends if a >= buses]  # buses come first among the nodes
    around: dict[int, set[int]] = {}  # the DGUs at each group of buses
    for a, b in ends:
        if a < buses <= b:
            around.setdefault(group[a], set()).add(b)
    for ring in map(sorted, around.values()):
        pairs += [(min(a, b), max(a, b)) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    return [(network.nodes[a].id, network.nodes[b].id) for a, b in dict.fromkeys(pairs) if a != b]


def read_peers(top: Table, tables: Sequence[Table], network: Network) -> tuple[PeerPair, ...]:
    """Return the pairs that the [[peer]] tables declare."""
    default_link = read_link(top, "peer_link")
    pairs: dict[frozenset[str], PeerPair] = {}
    for table in tables:
        between, link = read_pair(table), read_link(table) or default_link
        table.finish()
        try:
            ends = frozenset(network.dgu(end).id for end in between or ())
        except BadInputError as error:
            table.complain(str(error))
            continue
        if ends in pairs:
            table.complain(f"DGUs {' and '.join(sorted(ends))} are declared peers twice")
        elif between and len(ends) == 2:
            pairs[ends] = PeerPair(between, None if link == CLEAR else link)
    peers_of = Network((), peers=tuple(pairs.values())).peers_of
    if crowded := [dgu for dgu, own in peers_of.items() if len(own) > MAX_PEERS]:
        top.complain(
            f"DGU {list_ids(crowded)} has more than {MAX_PEERS} peers, which is the limit; "
            "list fewer in [[peer]] tables, which need not follow the lines"
        )
    return tuple(pairs.values())

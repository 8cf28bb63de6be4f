"""Which signal of an outside plant is what, and which events those signals can carry out."""

from collections.abc import Collection

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.plant.grid.converter_events import SetCurrentLimit
from pnpgrid.plant.grid.events import AddDgu, Event, LineEvent, Plug, SetLoad, StartAgent, Unplug
from pnpgrid.plant.grid.experiment import Experiment, plant_time
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside import DRIVEN_ROLES, LOAD_ROLES, MEASURED_ROLES, Outside, SetSignal

Signal = tuple[str, str]  # a role, and the id of its node


class Wiring:
    """The signals that an outside plant has. Creating it raises BadInputError if it lacks one.

    `readable` and `inputs` are the names that can be measured and driven. `listed` says them for a
    message, and `parameters` may be set before the start.
    """

    def __init__(
        self,
        experiment: Experiment,
        outside: Outside,
        *,
        readable: Collection[str],
        inputs: Collection[str],
        listed: str,
        parameters: Collection[str] = (),
    ) -> None:
        self.measured: dict[Signal, str] = {}  # the name of each
        self.driven: dict[Signal, str] = {}
        self._outside, self._network = outside, experiment.network
        problems = [
            *self._connect(MEASURED_ROLES, readable, self.measured),
            *self._connect(DRIVEN_ROLES, inputs, self.driven),
        ]
        self.other_inputs = [name for name in inputs if name not in self.driven.values()]
        problems += [
            f"initial names {show(name)}, which is no parameter or free input"
            for name in sorted(outside.initial.keys() - {*self.other_inputs, *parameters})
        ]
        problems += [
            f"DGU {dgu.id} cannot start unplugged, as {text}"
            for dgu in experiment.network.dgus
            if not dgu.plugged and (text := self._lacking("plugged", dgu.id))
        ]
        for event in experiment.events:
            if text := self.objection(event):
                at = plant_time(event.tick, experiment.period)
                problems.append(f'at {at:g} s, "{event.describe()}" is impossible, as {text}')
        if problems:
            lines = "\n  ".join(problems[:20])
            raise BadInputError(
                f"the outside plant does not suit the scenario:\n  {lines}\n{listed}"
            )

    def _connect(
        self, roles: tuple[str, ...], names: Collection[str], found: dict[Signal, str]
    ) -> list[str]:
        """Put the signals that exist into `found`. Return a problem for each that must exist."""
        problems, network = [], self._network
        for node, role in ((node.id, role) for node in network.nodes for role in roles):
            name, is_dgu = self._outside.signal(node, role), node in network.dgu_index
            if name in found.values() and role in DRIVEN_ROLES:
                problems.append(f"the input {show(name)} is driven twice")
            elif name in names and (is_dgu or role in ("V", *LOAD_ROLES)):
                found[role, node] = name
            elif role in self._outside.signals.get(node, ()) or (
                is_dgu and role in ("V", "I", "u")
            ):
                kind = "input" if role in DRIVEN_ROLES else "output"
                problems.append(
                    f"it has no {kind} {show(name)}, for {role} of {network.label(node)}"
                )
        return problems

    def _lacking(self, role: str, node: str) -> str:
        if (role, node) in self.driven:
            return ""
        return f"the outside plant has no input {show(self._outside.signal(node, role))}"

    def objection(self, event: Event) -> str:
        """Return why the outside plant cannot carry out an event, or ""."""
        match event:
            case AddDgu() | StartAgent() if event.unit:
                return "an outside plant cannot gain a DGU"
            case LineEvent():
                return 'an outside plant\'s lines are its own; drive a switch with the event "set"'
            case Plug() if event.lines:
                return "an outside plant cannot gain a line"
            case Plug() | Unplug():
                return self._lacking("plugged", event.dgu)
            case SetCurrentLimit():
                return "current limits need the emulator"
            case SetLoad():
                first = self._network.node(event.dgu).load
                for role, key in LOAD_ROLES.items():
                    differs = getattr(event.load, key) != getattr(first, key)
                    if differs and (text := self._lacking(role, event.dgu)):
                        return f'{text}; name it in signals, or use the event "set"'
            case SetSignal() if event.signal not in self.other_inputs:
                return f"the outside plant has no free input {show(event.signal)}"
        return ""

    def inputs_for(self, network: Network) -> dict[str, float]:
        """Return the value of each breaker and each load. A resistance of 0 stands for none."""
        values = {}
        for (role, node), name in self.driven.items():
            if role == "plugged":
                values[name] = float(network.dgu(node).plugged)
            elif role in LOAD_ROLES:
                values[name] = getattr(network.node(node).load, LOAD_ROLES[role]) or 0.0
        return values

"""A real plant and real agents, joined in one process by a wire that a test can tamper with."""

from pathlib import Path

import numpy as np

from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import decode, encode
from pnpgrid.lab.inputs.scenario.scenario import parse_scenario
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.running.simulation import Simulation
from pnpgrid.plant.requests import Requests
from pnpgrid.plant.status_reply import status


class Pair(Simulation):
    """A simulation without an end, with an operator. Set `wire` to tamper with its messages."""

    def __init__(self, values, start=True):
        scenario = parse_scenario({**values, "duration": "forever"}, Problems("test"), Path())
        self.notes = []
        super().__init__(
            scenario,
            log_of=lambda _dgu: lambda _kind, text, _: self.notes.append(text),
            wire=lambda message: [decode(encode(message))],
        )
        self.reset()
        self.entries, self.rows = self.recording.entries, self.recording.rows
        self.replies = []
        self.requests = Requests(self.plant, lambda _topic, reply: self.replies.append(reply))
        for config in scenario.agents.values() if start else ():
            self.start_agent(config)

    def exchange(self, posts=()):
        self.replies += [sent for _, sent in self.plant.outbox if isinstance(sent, m.Reply)]
        super().exchange(posts)

    def run(self, seconds):
        for _ in range(round(seconds / self.scenario.experiment.period)):
            self.step()
        self.exchange()

    def ask(self, do, ticket=None, **args):
        """Make a request, let one tick pass, and return the latest reply to it."""
        request = m.Request(m.OPERATOR, "test", ticket or m.new_incarnation(), do, args)
        self.requests.receive(request)
        self.run(self.scenario.experiment.period)
        return [reply for reply in self.replies if reply.id == request.id][-1]

    def column(self, name, dgu=0):
        return np.array([rows.column(name)[0, dgu] for rows in self.rows])

    def status(self, dgu):
        return as_data(status(self.plant, 0))["dgus"][dgu]

    def texts(self, kind):
        return [entry.text for entry in self.entries if entry.kind == kind]

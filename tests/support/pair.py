"""A real plant and real agents, joined in one process by a wire that a test can tamper with."""

from pathlib import Path

import numpy as np

from pnpgrid.agents.certificate import examine
from pnpgrid.agents.core import Agent
from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import decode, encode
from pnpgrid.lab.inputs.scenario.scenario import parse_scenario
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.plant.core import Pace, Plant
from pnpgrid.plant.recording.trace import Rows, row_width
from pnpgrid.plant.requests import Requests
from pnpgrid.plant.telemetry import status


class Pair:
    def __init__(self, values, start=True):
        self.scenario = parse_scenario({**values, "duration": "forever"}, Problems("test"), Path())
        self.entries, self.rows, self.notes, self.replies = [], [], [], []
        self.plant = Plant(self.scenario.experiment, Pace(), self, examine)
        self.requests = Requests(self.plant, lambda *post: self.plant.outbox.append(post))
        self.agents = []
        self.now = 0.0
        self.wire = lambda message: [message]  # what arrives, for each message sent
        for config in self.scenario.agents.values() if start else ():
            self.start(config)

    def row(self, tick, shape, signals):
        self.rows.append(Rows(tick, shape, np.empty((1, row_width(shape) + len(signals))), signals))
        return self.rows[-1].data[0]

    failure = ""

    def entry(self, entry):
        self.entries.append(entry)

    def flush(self):
        pass

    def start(self, config):
        agent = Agent(config, self.plant.topics, lambda _kind, text, _: self.notes.append(text))
        self.agents.append(agent)
        self.exchange([])
        return agent

    def exchange(self, posts):
        plant = self.plant
        upward = [(agent, message) for agent in self.agents for message in agent.poll(self.now)]
        while posts or upward or plant.outbox:
            posts, plant.outbox = [*plant.outbox, *posts], []
            for topic, sent in posts:
                if isinstance(sent, m.Reply):
                    self.replies.append(sent)
                for agent in [agent for agent in self.agents if topic in agent.subscriptions]:
                    for message in self.wire(decode(encode(sent))):
                        upward += [(agent, answer) for answer in agent.receive(message, self.now)]
            for agent, sent in upward:
                for message in self.wire(decode(encode(sent))):
                    plant.receive(agent.up, message, self.now)
            posts, upward = [], []

    def run(self, seconds):
        period = self.scenario.experiment.period
        for _ in range(round(seconds / period)):
            self.exchange(self.plant.measure())
            self.plant.step(0.0)
            self.now += period
        self.exchange([])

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

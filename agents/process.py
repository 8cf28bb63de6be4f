"""The agent's process: its core, a connection to the broker, and a log."""

import gc
import signal
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pnpgrid.bus import messages as m
from pnpgrid.bus.address import Address
from pnpgrid.bus.codec import DropError, encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.layouts import Layouts
from pnpgrid.bus.log import unblocked_log
from pnpgrid.bus.relay import unblocked_printing
from pnpgrid.bus.topics import Topics

from .config import AgentConfig
from .core import Agent, Note
from .custom import OWN_WARNING

NO_ANSWER_NOTICE = 5.0  # s without an answer from the plant, after which the user is warned

_layouts = Layouts()


def logging_note(dgu: str, log: Any, *, echo: bool) -> Note:
    """Return a function that writes an agent's notes to `log`, and with `echo` to stderr too."""
    log = log.bind(dgu=dgu)
    terminal = sys.stderr  # kept here, since sys.stderr is replaced while the user's code runs

    def note(kind: str, text: str, details: dict[str, Any]) -> None:
        write = log.warning if kind in ("warning", "exception", OWN_WARNING) else log.info
        write(kind, text=text, **details)
        if echo:
            terminal.write(f"DGU {dgu}: {text}\n")

    return note


def run_agent(
    config: AgentConfig, address: Address, grid: str, log_file: Path | None, patience: float
) -> None:
    """Control one DGU until a signal arrives. Raises RunError if the agent ends otherwise.

    `patience` bounds the wait for the first plant, in seconds. After that, the agent waits for as
    long as the plant or the broker is away.
    """
    with unblocked_printing(), unblocked_log(log_file) as log:
        agent = Agent(config, Topics(grid), logging_note(config.id, log, echo=True))
        _control(agent, address, grid, patience)


def _control(agent: Agent, address: Address, grid: str, patience: float) -> None:
    """Connect, join the plant, and exchange messages until the agent ends or is stopped."""
    config = agent.config
    if config.needs_solver:
        # Importing cvxpy takes seconds. On an open connection, the broker would time out meanwhile.
        from . import lmi  # noqa: F401, PLC0415

    def on_connection(connected: bool, text: str) -> None:
        agent.note("broker" if connected else "warning", text)
        agent.connection = connection.number
        agent.due = 0.0  # send a Hello or a Join at once

    will = m.Leave(agent.sender, agent.incarnation, "its connection to the broker broke")
    connection = Connection(
        address,
        agent.subscriptions,
        will=lambda number: (agent.up, encode(will._replace(connection=number))),
        nudge=agent.up,
        notify=on_connection,
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.freeze()  # or the garbage collector would walk every imported module during a tick
    try:
        _await_plant(agent, connection, grid, patience)
        while agent.state != "ended":
            _exchange(agent, connection)
        raise RunError(f"DGU {config.id}: {agent.ending}")
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _send(agent, connection, [agent.leave("it was stopped")])
    finally:
        agent.note("ended", f"ended: {agent.ending or 'it failed'}", dropped=dict(agent.dropped))
        connection.close()


def _await_plant(agent: Agent, connection: Connection, grid: str, patience: float) -> None:
    """Exchange messages until the agent has left the states "seeking" and "joining".

    Raises RunError if either state lasts longer than `patience` seconds.
    """
    start = time.monotonic()
    connection.wait_connected(patience)
    problems = {
        "seeking": f'no plant answers for grid "{grid}" at {connection.address.url}; check --grid',
        "joining": "the plant does not answer our join; are the credentials for this --id?",
    }
    for state, problem in problems.items():
        warn_at = time.monotonic() + NO_ANSWER_NOTICE
        while agent.state == state:
            if time.monotonic() > warn_at:
                agent.note("warning", f"{problem}; still waiting")
                warn_at = float("inf")
            _exchange(agent, connection)
            if agent.state == state and time.monotonic() > start + patience:
                raise RunError(problem)
        start = time.monotonic()  # the time spent on the design does not count
        if agent.state == "joining":
            _layouts.prepare(agent.join, agent.up, agent.down)


def _exchange(agent: Agent, connection: Connection) -> None:
    """Send what is due, wait for messages until the next is due, and publish the answers."""
    now, up = time.monotonic(), agent.up
    if now >= agent.due:
        _send(agent, connection, agent.poll(now))
    answers = []
    timeout = agent.due - now if agent.due > now else 0.0
    for topic, payload in connection.poll(timeout):
        try:
            message = _layouts.decode(topic, payload)
            for answer in agent.receive(message, time.monotonic()):
                answers.append((up, _layouts.encode(up, answer)))  # noqa: PERF401 (slower here)
        except DropError as cause:
            agent.dropped[str(cause)] += 1
    if answers:
        connection.send(answers)


def _send(agent: Agent, connection: Connection, messages: Iterable[m.Message]) -> None:
    connection.send([(agent.up, encode(message)) for message in messages])

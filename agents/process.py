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

NO_ANSWER_NOTICE = 5.0  # s

_layouts = Layouts()


def logging_note(dgu: str, log: Any, *, echo: bool) -> Note:
    """Send an agent's notes to its log, and with `echo` to standard error too."""
    log, terminal = log.bind(dgu=dgu), sys.stderr  # which a controller's own print replaces

    def note(kind: str, text: str, details: dict[str, Any]) -> None:
        write = log.warning if kind in ("warning", "exception", OWN_WARNING) else log.info
        write(kind, text=text, **details)
        if echo:
            terminal.write(f"DGU {dgu}: {text}\n")

    return note


def run_agent(
    config: AgentConfig, address: Address, grid: str, log_file: Path | None, patience: float
) -> None:
    """Control one DGU until a signal arrives. Raises RunError if it ends for any other reason.

    `patience` bounds the wait for the first plant, in seconds. Later outages are waited out.
    """
    with unblocked_printing(), unblocked_log(log_file) as log:
        agent = Agent(config, Topics(grid), logging_note(config.id, log, echo=True))
        _control(agent, address, grid, patience)


def _control(agent: Agent, address: Address, grid: str, patience: float) -> None:
    config = agent.config
    if config.needs_solver:
        from . import lmi  # noqa: F401, PLC0415 (now, or the broker would time out meanwhile)

    def on_connection(connected: bool, text: str) -> None:
        agent.note("broker" if connected else "warning", text)
        agent.due, agent.connection = 0.0, connection.number

    will = m.Leave(agent.sender, agent.incarnation, "its connection to the broker broke")
    connection = Connection(
        address,
        agent.subscriptions,
        will=lambda number: (agent.up, encode(will._replace(connection=number))),
        nudge=agent.up,
        notify=on_connection,
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.freeze()  # collections would walk every imported module, in the middle of a tick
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
    start = time.monotonic()
    connection.wait_connected(patience)
    problems = {
        "seeking": f'no plant answers for grid "{grid}" at {connection.address.url}; check --grid',
        "joining": "the plant does not answer our join; are the credentials for this --id?",
    }
    for state, problem in problems.items():
        notice = time.monotonic() + NO_ANSWER_NOTICE
        while agent.state == state:
            if time.monotonic() > notice:
                agent.note("warning", f"{problem}; still waiting")
                notice = float("inf")
            _exchange(agent, connection)
            if agent.state == state and time.monotonic() > start + patience:
                raise RunError(problem)
        start = time.monotonic()  # designing has taken its time
        if agent.state == "joining":
            _layouts.rehearse(agent.join, agent.up, agent.down)


def _exchange(agent: Agent, connection: Connection) -> None:
    now, up = time.monotonic(), agent.up
    if now >= agent.due:
        _send(agent, connection, agent.poll(now))
    answers = []
    for topic, payload in connection.poll(agent.due - now if agent.due > now else 0.0):
        try:
            for answer in agent.receive(_layouts.decode(topic, payload), time.monotonic()):
                answers.append((up, _layouts.encode(up, answer)))  # noqa: PERF401 (slower here)
        except DropError as fault:
            agent.dropped[str(fault)] += 1
    if answers:
        connection.send(answers)


def _send(agent: Agent, connection: Connection, messages: Iterable[m.Message]) -> None:
    connection.send([(agent.up, encode(message)) for message in messages])

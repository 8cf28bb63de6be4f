"""The folders of the broker's clients. Each holds all that its client needs, and nothing more."""

import secrets
import shlex
from pathlib import Path
from typing import NamedTuple

from pnpgrid.agents.config import AgentConfig
from pnpgrid.lab.inputs.scenario.agent import agent_arguments
from pnpgrid.lab.inputs.scenario.own_classes import renamed, split
from pnpgrid.lab.inputs.scenario.resolved import resolved_text
from pnpgrid.lab.inputs.scenario.scenario import Scenario

from .authority import Authority
from .layout import (
    ARGUMENTS,
    CREDENTIALS,
    OPERATOR,
    PLANT,
    RUN,
    SCENARIO,
    SECRET,
    File,
    Files,
    Site,
    agent_user,
    lines,
    script,
)
from .mosquitto import password_entry
from .needs import controller_files


class Client(NamedTuple):
    """The plant, the operator or an agent, as a user of the broker."""

    files: Files  # of the client's folder
    password_entry: str  # the client's line in the broker's password file


def _client(user: str, authority: Authority, files: Files) -> Client:
    """Return a client that has `files`, a new password and a new certificate."""
    password = secrets.token_hex(24)
    credentials = {
        **authority.issue(user),
        CREDENTIALS["password-file"]: lines(password, mode=SECRET),
    }
    return Client({**credentials, **files}, password_entry(user, password))


def _exports(site: Site, user: str) -> list[str]:
    """Return the shell commands that put a client's broker and credentials in the environment."""
    values = {"broker": site.url, "grid": site.grid, "username": user}
    words = {flag: shlex.quote(value) for flag, value in values.items()}
    words |= {flag: f'"$here/{name}"' for flag, name in CREDENTIALS.items()}
    return [
        f"export PNPGRID_{flag.upper().replace('-', '_')}={word}" for flag, word in words.items()
    ]


def operator_client(site: Site, authority: Authority) -> Client:
    """Return the operator, whose script runs any pnpgrid command with its credentials."""
    run = script(
        "Runs a pnpgrid command as the operator: run status, run plug 6, run dashboard.",
        *_exports(site, OPERATOR),
        'exec pnpgrid "$@"',
    )
    return _client(OPERATOR, authority, {RUN: run})


def plant_flags(scenario: Scenario) -> list[str]:
    """Return the flags of a deployed plant. The switching model needs the lockstep clock."""
    clock = ["--clock=lockstep"] if scenario.experiment.switching_frequency else []
    return ["--wait=forever", *clock]


def plant_client(site: Site, authority: Authority, scenario: Scenario) -> Client:
    """Return the plant, whose folder holds the scenario and a script that runs it."""
    run = script(
        "Runs the plant. It takes the flags of `pnpgrid plant`, such as --duration forever.",
        *_exports(site, PLANT),
        f'exec pnpgrid plant "$here/{SCENARIO}" {shlex.join(plant_flags(scenario))} "$@"',
    )
    return _client(PLANT, authority, {SCENARIO: File(resolved_text(scenario).encode()), RUN: run})


def agent_client(site: Site, authority: Authority, config: AgentConfig) -> Client:
    """Return an agent, whose folder holds its flags, a script and any controller's source."""
    user, code = agent_user(config.id), Files()
    source, attribute = split(config.own_class or "")
    if source.endswith(".py"):
        code = controller_files(Path(source), config.id)
        main_file = next(iter(code))
        config = renamed(config, {f"{source}:{attribute}": f"{main_file}:{attribute}"})
    arguments = [f"--grid={site.grid}"]
    for word in agent_arguments(config):
        if word.startswith("--"):
            arguments.append(word)
        else:  # a flag and its value share a line, which is easier to edit
            arguments[-1] += f"={word}"
    access = {"broker": site.url, "username": user, **CREDENTIALS}
    arguments += [f"--{flag}={value}" for flag, value in access.items()]
    run = script(
        f"Runs this agent. Flags of `pnpgrid agent` override those in {ARGUMENTS}.",
        'cd "$here"',
        f'PYTHONUTF8=1 exec pnpgrid agent @{ARGUMENTS} "$@"',
    )
    return _client(user, authority, {**code, ARGUMENTS: lines(*arguments), RUN: run})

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
    files: Files
    entry: str  # for the broker's password file


def _client(user: str, authority: Authority, files: Files) -> Client:
    password = secrets.token_hex(24)
    own = {**authority.issue(user), CREDENTIALS["password-file"]: lines(password, mode=SECRET)}
    return Client({**own, **files}, password_entry(user, password))


def _exports(site: Site, user: str) -> list[str]:
    values = {"broker": site.url, "grid": site.grid, "username": user}
    words = {flag: shlex.quote(value) for flag, value in values.items()}
    words |= {flag: f'"$here/{name}"' for flag, name in CREDENTIALS.items()}
    return [f"export PNPGRID_{k.upper().replace('-', '_')}={word}" for k, word in words.items()]


def operator_client(site: Site, authority: Authority) -> Client:
    run = script(
        "Runs a pnpgrid command as the operator: run status, run plug 6, run dashboard.",
        *_exports(site, OPERATOR),
        'exec pnpgrid "$@"',
    )
    return _client(OPERATOR, authority, {RUN: run})


def plant_flags(scenario: Scenario) -> list[str]:
    clock = ["--clock=lockstep"] if scenario.experiment.switching_frequency else []
    return ["--wait=forever", *clock]


def plant_client(site: Site, authority: Authority, scenario: Scenario) -> Client:
    run = script(
        "Runs the plant. It takes the flags of `pnpgrid plant`, such as --duration forever.",
        *_exports(site, PLANT),
        f'exec pnpgrid plant "$here/{SCENARIO}" {shlex.join(plant_flags(scenario))} "$@"',
    )
    return _client(PLANT, authority, {SCENARIO: File(resolved_text(scenario).encode()), RUN: run})


def agent_client(site: Site, authority: Authority, config: AgentConfig) -> Client:
    user, code = agent_user(config.id), Files()
    source, attribute = split(config.own_class or "")
    if source.endswith(".py"):
        code = controller_files(Path(source), config.id)
        config = renamed(config, {f"{source}:{attribute}": f"{next(iter(code))}:{attribute}"})
    arguments = [f"--grid={site.grid}"]
    for word in agent_arguments(
        config
    ):  # a flag and its value share a line, which is easier to edit
        arguments.append(word if word.startswith("--") else f"{arguments.pop()}={word}")
    access = {"broker": site.url, "username": user, **CREDENTIALS}
    arguments += [f"--{flag}={value}" for flag, value in access.items()]
    run = script(
        f"Runs this agent. Flags of `pnpgrid agent` override those in {ARGUMENTS}.",
        'cd "$here"',
        f'PYTHONUTF8=1 exec pnpgrid agent @{ARGUMENTS} "$@"',
    )
    return _client(user, authority, {**code, ARGUMENTS: lines(*arguments), RUN: run})

"""A bundle under test: writing one, and running its own scripts."""

import os
import shlex
import sys
from dataclasses import replace

from pnpgrid.bus.address import resolve
from pnpgrid.bus.broker import LOOPBACK, claim_port
from pnpgrid.lab.bundle.layout import CREDENTIALS, agent_folder, agent_user
from pnpgrid.lab.cli import main
from pnpgrid.lab.running.remote import Grid
from support import trio, wait_for, write

# Each would mean something to an ACL, a shell, argparse, systemd, YAML, Compose or a file system.
ODD_GRID = "-lab 'B' #1/+ $HOME %u"
ODD_IDS = ["+", "#", "@a/../b", '%u: "x" $(id) ${A}`id`\\', "--Süd σ"]


def slow_trio(**changes):
    """With time to spare on a busy machine."""
    return trio(**{"period": 0.02, "max_age": 0.2, "duration": "forever", **changes})


class Bundle:
    def __init__(self, folder, values, *flags):
        self.path = folder / "my bundle"
        self.grid = values["name"]
        self.port = claim_port(LOOPBACK, 0)
        scenario = write(folder / "scenario.toml", values)
        arguments = ["bundle", scenario, "--out", self.path, "--port", self.port, *flags]
        assert main(list(map(str, arguments))) == 0
        # The scripts call `pnpgrid`, which must be the one under test.
        program = folder / "bin" / "pnpgrid"
        program.parent.mkdir()
        program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m pnpgrid.lab "$@"\n')
        program.chmod(0o755)
        self._bin = program.parent

    @property
    def environment(self):
        return {**os.environ, "PATH": f"{self._bin}{os.pathsep}{os.environ['PATH']}"}

    def start(self, spawn, folder, *flags, prefix=()):
        program = [*prefix, self.path / folder / "run"]
        return spawn(*flags, program=program, env=self.environment)

    def start_broker(self, spawn, prefix=()):
        broker = self.start(spawn, "broker", prefix=prefix)
        broker.await_output(" running")
        return broker

    def start_agent(self, spawn, dgu, *flags, prefix=()):
        return self.start(spawn, agent_folder(dgu), *flags, prefix=prefix)

    def address(self, folder, user=None, **changes):
        files = {
            flag.replace("-", "_"): str(self.path / folder / name)
            for flag, name in CREDENTIALS.items()
        }
        address = resolve(f"mqtts://{LOOPBACK}:{self.port}", username=user or folder, **files)
        return replace(address, **changes)

    def agent_address(self, dgu):
        return self.address(agent_folder(dgu), agent_user(dgu))

    def operator(self):
        return Grid(self.address("operator"), self.grid, timeout=60)

    def secrets(self):
        """Every password, and a line of every private key."""
        passwords = [path.read_text().strip() for path in self.path.rglob("password")]
        return passwords + [path.read_text().splitlines()[2] for path in self.path.rglob("*.key")]


def await_regulated(status, ids):
    """Poll `status()` until these DGUs are controlled to within 0.1 % of their references."""

    def regulated():
        now = status()
        dgus = [now["dgus"].get(name) for name in ids]
        if now["running"] and all(dgus):
            return all(abs(d["V"] / d["vref"] - 1) < 1e-3 and d["certified"] for d in dgus) and now
        return None

    return wait_for(regulated, "regulated voltages")

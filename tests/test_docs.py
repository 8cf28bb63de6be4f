"""The manual's examples are run, and its commands and links are checked."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support import ROOT

from pnpgrid.bus.broker import LOOPBACK, claim_port
from pnpgrid.lab.cli import COMMANDS, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
READY = {"broker": "is listening", "run": "the run begins", "agent": "controlling"}


def blocks(page):
    return re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


class Reader:
    """Types a page's examples in order. A block that starts with "# a.ext" is that file."""

    def __init__(self, spawn):
        self.spawn, self.jobs = spawn, {}
        self.environment = {
            **os.environ,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }

    def type(self, language, text):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text[name.end() :], encoding="utf-8")
        elif language == "python":
            if "lab.load" in text:
                self.await_run()
            self.run([sys.executable, "-c", text])
        elif language:  # a block without one is for other machines
            for line in text.splitlines():
                self.shell(line)

    def shell(self, line):
        if line.startswith("export "):
            self.environment.update([line.removeprefix("export ").split("=")])
        elif line.endswith("&"):
            command = line.split()[1]
            job = self.spawn(f"exec {line[:-1]}", program=["sh", "-c"], env=self.environment)
            job.await_output(READY[command])
            self.jobs[command] = job
        else:
            if "replay" in line:
                self.await_run()
            self.run(["sh", "-c", line])

    def await_run(self):
        if "run" in self.jobs:
            self.jobs["run"].await_status(0)

    def run(self, command):
        done = subprocess.run(
            command, env=self.environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize(
    "name",
    [
        *("tutorial", "scenarios", "grids", "analysis", "python", "sweeps", "sharing"),
        *("controllers", "learning"),
    ],
)
def test_the_examples_work(spawn, name):
    reader, port = Reader(spawn), str(claim_port(LOOPBACK, 0))
    examples = blocks(ROOT / "docs" / f"{name}.md")
    assert examples
    for language, text in examples:
        reader.type(language, text.replace("1883", port))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_flag_that_a_page_shows_exists(page, capsys):
    spans = re.findall(r"`(pnpgrid [^`]*)`", page.read_text(encoding="utf-8"))
    code = "\n".join([*spans, *(text for _, text in blocks(page))])
    for command, rest in re.findall(r"^(?:\S*/)?pnpgrid (\w+)([^\n|#]*)", code, re.MULTILINE):
        assert command in COMMANDS
        with suppress(SystemExit):
            main([command, "--help"])
        known = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
        assert set(re.findall(r"--[\w-]+", rest)) <= known, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

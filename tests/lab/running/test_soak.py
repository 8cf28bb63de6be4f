"""Two hundred random operations and faults on one running grid."""

import os
import random
import re
import signal
from collections import Counter
from contextlib import suppress

import psutil
from support import paper, pnpgrid, wait_for, write
from support.live import is_steady, status_when

from pnpgrid import lab
from pnpgrid.bus.address import resolve
from pnpgrid.bus.connection import Connection

IDS = list("123456")


class Chaos:
    def __init__(self, grid, launcher, url):
        self.grid, self.launcher, self.rng = grid, psutil.Process(launcher.pid), random.Random(2016)
        self.lines = [line["between"] for line in paper()["line"]]
        self.vandal = Connection(resolve(url), ["pnpgrid/nothing"])
        self.seen = set()

    def children(self, *words):
        found = []
        for child in self.launcher.children():
            self.seen.add(child)
            with suppress(psutil.Error):
                if all(word in " ".join(child.cmdline()) + " " for word in words):
                    found.append(child)
        return found

    def signal(self, number, *words):
        for child in self.children(*words):
            with suppress(ProcessLookupError):
                os.kill(child.pid, number)

    def strike(self):
        rng, grid = self.rng, self.grid
        dgu, pair, x = rng.choice(IDS), rng.choice(self.lines), rng.random()
        junk = [(f"pnpgrid/paper/dgu/{dgu}/{way}", rng.randbytes(40)) for way in ("up", "down")]
        moves = {
            "plug": (5, lambda: grid.plug(dgu, force=True)),
            "unplug": (3, lambda: grid.unplug(dgu)),
            "load": (4, lambda: grid.set_load(dgu, r=4 + 8 * x, p=30 * x)),
            "vref": (3, lambda: grid.set_vref(dgu, 47.8 + 0.4 * x)),
            "link": (3, lambda: grid.set_link(dgu, jitter=0.08 * x, loss=x / 2)),
            "open": (2, lambda: grid.open_line(*pair)),
            "close": (3, lambda: grid.close_line(*pair)),
            "kill": (1, lambda: grid.kill_agent(dgu)),
            "start": (4, lambda: grid.start_agent(dgu)),
            "crash": (1, lambda: self.signal(signal.SIGKILL, f" --id {dgu} ")),
            "freeze": (1, lambda: self.signal(signal.SIGSTOP, f" --id {dgu} ")),
            "thaw": (2, lambda: self.signal(signal.SIGCONT, " --id ")),
            "broker": (0.7, lambda: self.signal(signal.SIGKILL, "pnpgrid.bus.broker")),
            "junk": (2, lambda: (self.vandal.poll(0), self.vandal.send(junk))),
        }
        (name,) = rng.choices(list(moves), [weight for weight, _ in moves.values()])
        moves[name][1]()
        grid.wait_until(grid.status()["t"] + 0.03)
        return name


def test_soak(tmp_path, spawn):
    values = paper(duration="forever", period="10 ms", max_age="50 ms", event=[])
    for line in values["line"]:
        line["r"] *= 10  # stiffer lines would take a minute to share their currents out
    launcher = spawn(
        "run", write(tmp_path / "s.toml", values), "--out=run", "--private-broker=iotcore"
    )
    launcher.await_output("the run begins")
    url = re.search(r"mqtt://[0-9.:]+", launcher.output)[0]
    with lab.connect(url, timeout=60) as grid:
        chaos = Chaos(grid, launcher, url)
        (plant,) = chaos.children(" plant ")
        moves = Counter(chaos.strike() for _ in range(50))
        memory = [process.memory_info().rss for process in (plant, chaos.launcher)]
        moves.update(chaos.strike() for _ in range(150))
        assert len(moves) == 14
        for process, before in zip((plant, chaos.launcher), memory, strict=True):
            assert process.memory_info().rss < 1.1 * before  # a leak, not a benchmark

        chaos.signal(signal.SIGCONT, " --id ")
        for dgu in IDS:
            grid.set_link(dgu)

        def mended():
            status = grid.status()
            for dgu in IDS:
                grid.start_agent(dgu)
            return is_steady(status)

        wait_for(mended, "every voltage to be regulated")
        steady = status_when(url, "paper", is_steady)["t"]
        assert len(chaos.children(" --id ")) == 6
        grid.wait_until(steady + 1)
        grid.stop()
    chaos.vandal.close()
    launcher.await_status(0)
    assert not [child for child in chaos.seen if child.is_running()]
    report = lab.load(tmp_path / "run").report()
    assert all(dgu["settled"] for dgu in report["dgus"].values())
    assert (report["trips"], report["agent_to_agent_messages"]) == ([], 0)
    pnpgrid("replay", "run")

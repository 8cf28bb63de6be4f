"""A user's program, written against release a549a32. It prints all that it relies on, as JSON.

surface.json is what it printed there. The program is never adapted to a later release: it must
keep running, and keep finding each of those names, flags, fields and figures.
"""

import asyncio
import inspect
import json
import os
import re
import struct
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import aiohttp
import msgpack
import paho.mqtt.client as mqtt

from pnpgrid import lab

PNPGRID = [sys.executable, "-m", "pnpgrid.lab"]
FILTER = ["--rt", "0.2", "--lt", "1.8mH", "--ct", "2.2mF"]
BY_ID = ("dgus", "buses", "subscribed", "voltage_differences", "dropped", "dropped_by_agents")
OWN = """
class Own:
    def __init__(self, dgu, gain):
        self.u, self.gain, self.period = 0.0, gain, dgu.period

    def command(self, now):
        self.u = now.u if now.restart else self.u + self.gain * (now.vref - now.V) * self.period
        return self.u
"""
EVERY_KEY = """
format = 1
name = "keys"
duration = "3 s"
period = "4 ms"
sigma = 10
seed = 4
model = "averaged"
vref = 48
vdc = 100
method = "explicit"
line = "lines.csv"
bus = [{ id = "b", c = "1 mF", load = { r = 20, i = 0.5, p = 30, v_min = 30 } }]
event = [
    { at = 0.4, do = "plug", dgu = 2 },
    { at = 0.6, do = "plug", dgu = 3 },
    { at = 0.8, do = "plug", dgu = 3, force = true },
    { at = 1.0, do = "load", bus = "b", load = { r = 10 } },
    { at = 1.2, do = "vref", dgu = 1, vref = 48.1 },
    { at = 1.4, do = "link", dgu = 2, link = { delay = "4 ms", jitter = "4 ms", loss = 0.1 } },
    { at = 1.6, do = "open", between = [2, "b"] },
    { at = 1.8, do = "close", between = [2, "b"] },
    { at = 2.0, do = "kill", dgu = 1 },
    { at = 2.1, do = "start", dgu = 1 },
    { at = 2.2, do = "unplug", dgu = 3 },
]
[[dgu]]
id = 1
rt = 0.2
lt = "1.8 mH"
ct = "2.2 mF"
load = { r = 10 }
profile = [{ t = 0.5, i = 1 }]
prefilter = "10 ms"
noise = { v = "1 mV", i = "1 mA" }
[[dgu]]
id = 2
rt = 0.3
lt = "2 mH"
ct = "1.9 mF"
plugged = false
max_age = "auto"
solver = "clarabel"
weights = [1, 1, 1, 1]
link_constraints = true
tolerance = 0.1
link = { delay = "4 ms" }
[[dgu]]
id = 3
rt = 0.2
lt = "1.8 mH"
ct = "2.2 mF"
plugged = false
load = { r = 10 }
controller = "own.py:Own"
options = { gain = 10 }
[[dgu]]
id = 4
rt = 0.2
lt = "1.8 mH"
ct = "2.2 mF"
gains = [0, 0, 2000]
compensator = 0.5
"""
LIVE = """
name = "live"
period = "20 ms"
max_age = "2 s"
method = "explicit"
dgu = [
    { id = 1, rt = 0.2, lt = "1.8 mH", ct = "2.2 mF", vref = 48, load = { r = 10 } },
    { id = 2, rt = 0.2, lt = "1.8 mH", ct = "2.2 mF", vref = 48, link = { delay = "20 ms" } },
]
bus = [{ id = "b" }]
line = [{ between = [1, 2], r = 1 }, { between = [2, "b"], r = 1 }]
"""

found = {"names": set(), "figures": {}}


def fields(place, value):
    """Note the path and the type of each field. Null fits any type."""
    if isinstance(value, dict):
        for key, inner in value.items():
            fields(f"{place}.{'*' if place.endswith(BY_ID) else key}", inner)
    elif isinstance(value, list):
        for inner in value:
            fields(f"{place}[]", inner)
    elif value is not None:
        kind = {bool: "truth", str: "text"}.get(type(value), "number")
        found["names"].add(f"{place}: {kind}")
    found["names"].add(place)


def command(*arguments, status=0):
    done = subprocess.run([*PNPGRID, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == status, (arguments, done.stdout, done.stderr)
    return done.stdout


def ask(name, *arguments, status=0):
    fields(name, answer := json.loads(command(name, *arguments, "--json", status=status)))
    return answer


def start(*arguments):
    return subprocess.Popen([*PNPGRID, *arguments], stdout=subprocess.PIPE, text=True)


def until(condition):
    deadline = time.monotonic() + 90
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def names_and_flags():
    for name in lab.__all__:
        thing = getattr(lab, name)
        found["names"].update(f"lab.{name} is a {base.__name__}" for base in inspect.getmro(
            thing if isinstance(thing, type) else type(thing)
        ))  # fmt: skip
        members = {name: thing} if name not in ("Run", "Grid") else vars(thing)
        for member, function in members.items():
            if member.startswith("_") or name.endswith("Error") or not callable(function):
                continue
            for place, p in enumerate(inspect.signature(function).parameters.values()):
                position = "keyword" if p.kind is p.KEYWORD_ONLY else place
                default = "" if p.default is p.empty else f" = {p.default!r}"
                found["names"].add(f"lab.{name}.{member}({position}: {p.name}{default})")
    from pnpgrid.lab.cli import main  # noqa: PLC0415 (the console script's entry point)

    assert callable(main)
    assert command("--version").startswith("pnpgrid ")
    for name in re.findall(r"^    (\w+) ", command("--help"), re.MULTILINE):
        usage = command(name, "--help").partition("\n\n")[0]
        found["names"].update(f"pnpgrid {name} {flag}" for flag in re.findall(r"--[\w-]+", usage))


def studies():
    recipe = ["--method=lmi", "--solver=clarabel", "--weights=1,1,1,1", "--tolerance=0.2"]
    design = ask("design", *FILTER, "--sigma=10", "--max-age=20ms", *recipe)
    ask("design", *FILTER, "--no-link-constraints")
    certify = ask("certify", *FILTER, "--gains=-2.134,-0.163,13.553")
    ask("check", "keys.toml", status=1)
    check = ask("check", "paper")
    found["figures"].update(
        design=[*design["gains"], *design["tests"].values()],
        certify=list(certify["tests"].values()),
        check=[t[key] for t in check["topologies"] for key in ("delay_margin", "certified_age")],
    )
    Path("ring.toml").write_text(command("generate", "ring", "--dgus=3", "--seed=1"))
    site = ["--grid=g", "--host=localhost", "--listen=127.0.0.1", "--port=8884", "--image=x:1"]
    command("bundle", "ring.toml", "--out=bundle", *site)
    command("bundle", "--out=bundle", "--add=9", *FILTER, "--vref=48", "--vdc=100")


def analysis():
    paper = lab.run("paper", clock="offline", out="paper", duration="16 s", seed=0)
    keys = ask("run", "keys.toml", "--clock=offline", "--out=keys", "--seed=4", status=1)
    assert ask("report", "keys") == lab.load("keys").report()
    ask("replay", "keys", "--tolerance=1e-9")
    ask("compare", "paper", "keys")
    for name, report in (("paper", paper.report()), ("keys", keys)):
        windows = [report["black_start"], *report["events"]]
        found["figures"][name] = [
            *(w[key] for w in windows for key in ("peak_deviation", "settling_time", "until")),
            *(d[key] for d in report["dgus"].values() for key in ("final_current", "settled")),
        ]
    for suffix in ("parquet", "mat", "cir", "csv"):
        command("export", "keys", f"--out=x.{suffix}", "--step=2ms", "--until=0.1s", "--lines")
    found["names"].update(f"csv {h}" for h in Path("x.csv").read_text().split()[0].split(","))
    found["names"].update(f"frame {h}" for h in lab.load("keys").frame(step="2 ms"))
    found["names"].update(f"arrays {h}" for h in paper.arrays(step=None))
    command("report", "keys", "--out=page")
    found["names"].update(f"report/{path.name}" for path in Path("page").iterdir())
    found["names"].update(f"folder/{p.relative_to('keys')}" for p in Path("keys").rglob("*"))
    fields("run.json", json.loads((paper.folder / "run.json").read_text()))
    for text in Path("keys/logs/plant.jsonl").read_text().splitlines():
        line = json.loads(text)
        fields(f"log {line['event']} {line.get('do', '')}", line)


def listen(url):
    def note(_client, _data, message):
        if message.payload:
            content = msgpack.unpackb(message.payload)
            topic = re.sub(r"(reply|dgu)/[^/]+", r"\1/*", message.topic)
            if content["type"] != "leave":  # whether one is sent depends on who ends first
                fields(f"{topic} {content['type']}", dict.fromkeys(content))

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = note
    client.connect("127.0.0.1", int(url.rpartition(":")[2]))
    client.subscribe("pnpgrid/#")
    client.loop_start()
    return client


def browse(url):
    async def pull():
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{url}feed") as feed:
            await feed.send_str("more")
            update = await feed.receive_bytes()
        at = 4 + int.from_bytes(update[:4], "little")
        head = json.loads(update[4:at])
        while at < len(update):
            _, dgus, buses, lines = struct.unpack_from("<d3I", update, at)
            at += 20 + 4 * (6 * dgus + buses + lines)
        assert at == len(update)
        return head if head["state"] == "live" else None

    fields("feed", dict.fromkeys(until(lambda: asyncio.run(pull()))))
    body = json.dumps({"do": "load", "dgu": "1", "r": "9 ohm"}).encode()
    request = urllib.request.Request(f"{url}request", body, {"Content-Type": "application/json"})
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    fields("/request", json.load(opener.open(request)))
    assert b"<html" in opener.open(url).read()


def operate(url):
    where = ["--broker", url, "--grid=live"]
    with lab.connect(url, "live", timeout=60) as grid:
        grid.wait_until("0.1 s")
        until(lambda: "3" in grid.status()["dgus"])
        grid.plug(3, {1: 1, 2: ("1 ohm", "2 uH")}, force=True)
        ask("status", *where)
        grid.unplug(3)
        grid.set_load(1, r=8, i="1 A", p=10, v_min=30)
        grid.set_vref(1, "48.1 V")
        grid.set_link(1, delay="20 ms", jitter=0.02, loss="1 %")
        grid.open_line(1, 2)
        grid.close_line(1, 2)
        grid.kill_agent(2)
        grid.start_agent(2)
        for error, request in ((lab.BadInputError, 9), (lab.RunError, 3)):
            grid.kill_agent(3)
            try:
                grid.plug(request)
            except error:
                found["names"].add(f"raises {error.__name__}")
    ask("plug", "3", "--line=b:1,2uH", "--force", *where)
    ask("unplug", "3", *where)
    ask("set", "1", "--load=r=4", "--vref=48", "--link=none", "--open=2", *where)
    command("set", "1", "--close=2", "--agent=kill", *where)
    command("plug", "1", *where, "--line=9:1", status=2)


def live():
    started = [broker := start("broker", "--port=0", "--listen=127.0.0.1", "--kind=iotcore")]
    try:
        url = re.search(r"mqtt://[\d.:]+", broker.stdout.readline())[0]
        client, where = listen(url), ["--broker", url, "--grid=live"]
        flags = "--clock=realtime", "--speed=1", "--duration=forever", "--spread", "--out=live"
        started.append(run := start("run", "live.toml", *flags, *where, "--json"))
        started.append(page := start("dashboard", *where, "--port=0"))
        plate = ["--id=3", *FILTER, "--vref=48", "--vdc=100", "--max-age=2s", "--sigma=10"]
        started.append(start("agent", *plate, "--method=explicit", "--log=3.jsonl", *where))
        operate(url)
        browse(re.search(r"http://\S+", page.stdout.readline())[0])
        ask("stop", *where)
        assert json.loads(run.stdout.read())["complete"]
        client.loop_stop()
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()


if __name__ == "__main__":
    os.environ.pop("PNPGRID_BROKER", None)
    Path("own.py").write_text(OWN)
    Path("keys.toml").write_text(EVERY_KEY)
    Path("live.toml").write_text(LIVE)
    Path("lines.csv").write_text("from,to,R,L (uH)\n1,2,0.2,2\n2,b,0.2,\n1,3,0.3,\n1,b,0.3,\n")
    for part in (names_and_flags, studies, analysis, live):
        part()
    print(json.dumps({**found, "names": sorted(found["names"])}, indent=1))

"""A user's program, with a part for each release. It prints all that it relies on, as JSON.

`program.py COMMIT` runs the part that was written against that release, and surface.json has what
it printed there. A part is never adapted to a later release: it must keep running, and keep finding
each of those names, flags, fields and figures. A new release adds a part.
"""

import asyncio
import inspect
import io
import json
import os
import re
import shutil
import struct
import subprocess
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import aiohttp
import msgpack
import paho.mqtt.client as mqtt

from pnpgrid import lab

PNPGRID = [sys.executable, "-m", "pnpgrid.lab"]
FILTER = ["--rt", "0.2", "--lt", "1.8mH", "--ct", "2.2mF"]
BY_ID = ("dgus", "buses", "subscribed", "voltage_differences", "dropped", "dropped_by_agents")
BY_ID += ("voltages", "currents", "power_margins", "other_equilibria[]", "differences", "signals")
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


def release_a549a32():
    Path("own.py").write_text(OWN)
    Path("keys.toml").write_text(EVERY_KEY)
    Path("live.toml").write_text(LIVE)
    Path("lines.csv").write_text("from,to,R,L (uH)\n1,2,0.2,2\n2,b,0.2,\n1,3,0.3,\n1,b,0.3,\n")
    for part in (names_and_flags, studies, analysis, live):
        part()


# Release 2646503. Its scenario files are in 2646503/scenarios.

UNIT = {"rt": 0.2, "lt": "1.8 mH", "ct": "2.2 mF"}
ALONE = {"duration": 0.4, "method": "explicit", "vref": 48, "dgu": [{"id": 1, **UNIT}]}
# docs/python.md lists these. The attributes that mirror a command's JSON are found from that.
METHODS = {
    "Scenario": "replace to_dict save",
    "Certificate": "to_dict",
    "Design": "to_dict",
    "Check": "to_dict",
    "Comparison": "to_dict save",
    "LinearModel": "eigenvalues to_control",
    "Peer": "send",
    "Run": "report arrays frame plot scenario",
    "Grid": "status wait_until plug unplug open_line close_line set_load set_vref set_link "
    "set_sharing set_peers part_peers set_sensors tamper kill_agent start_agent stop disconnect",
}
WITNESS = """
from pnpgrid.lab import Nameplate, Peer, Sample


class Witness:
    # It records what it is told. It can serve as a controller and as a layer.

    def __init__(self, dgu, volts):
        assert isinstance(dgu, Nameplate) and dgu.id in ("1", "2") and len(dgu) == 8
        self.dgu, self.volts = dgu, volts
        print("a witness starts")

    def shift(self, now):
        names = "rt lt ct vref vdc period max_age rating".split()
        self.signals = {name: getattr(self.dgu, name) for name in names}
        now.peers["2"].send(current=now.I)
        return self.volts

    def command(self, now):
        peer = now.peers["1"]
        assert isinstance(now, Sample) and isinstance(peer, Peer) and len(now) == 8
        names = "t V I I_load vref V_integral I_integral u restart plugged sharing".split()
        self.signals = {name: float(getattr(now, name)) for name in names}
        if peer.age < 1:
            self.signals.update(age=peer.age, heard=peer.values["current"])
        return self.volts
"""
SHARED = """
name = "live"
period = "20 ms"
max_age = "2 s"
start = "equilibrium"
method = "explicit"
vref = 48
rating = 20
i_trip = 200
droop = 0.05
peer = "lines"
dgu = [
    { id = 1, rt = 0.2, lt = "1.8 mH", ct = "2.2 mF", load = { r = 10, p = 20 } },
    { id = 2, rt = 0.2, lt = "1.8 mH", ct = "2.2 mF", link = { delay = "20 ms" } },
]
bus = [{ id = "b", c = "1 mF", load = { r = 20 } }]
line = [{ between = [1, 2], r = 1, rating = 10 }, { between = [2, "b"], r = 1 }]
"""


def note(place, names):
    found["names"].update(f"{place} {name}" for name in names)


def call(*arguments, status=0):
    """Run a command in this process, as the console script does."""
    from pnpgrid.lab.cli import main  # noqa: PLC0415 (the console script's entry point)

    with redirect_stdout(io.StringIO()) as printed:
        try:
            actual = main(list(arguments))
        except SystemExit as end:  # after --help
            actual = end.code
    assert actual == status, (arguments, printed.getvalue())
    return printed.getvalue()


def call_json(name, *arguments):
    fields(name, answer := json.loads(call(name, *arguments, "--json")))
    return answer


def note_signature(place, function):
    """Note each way in which an argument can be given, and its default."""
    found["names"].add(place)
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            note(place, [f"takes position {position}"])
        if p.kind is p.POSITIONAL_OR_KEYWORD:
            note(place, [f"takes {p.name} at position {position}"])
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            note(place, [f"takes {p.name}="])
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            note(place, [f"takes any further {p.kind.description} arguments"])
        if p.default is not p.empty:
            name = f"position {position}" if p.kind is p.POSITIONAL_ONLY else p.name
            note(place, [f"has {name} = {p.default!r} by default"])


def note_attributes(place, thing, data):
    """Note each attribute that mirrors a field of `data`, the same result as JSON."""
    if isinstance(data, list):
        for inner, own in zip(thing, data, strict=True):
            note_attributes(f"{place}[]", inner, own)
    elif isinstance(data, dict) and hasattr(thing, "keys"):
        for key in data:
            note_attributes(f"{place}[id]", thing[key], data[key])
    elif isinstance(data, dict):
        for key in data:
            if hasattr(thing, key):
                note_attributes(f"{place}.{key}", getattr(thing, key), data[key])
    found["names"].add(place)


def note_result(kind, result):
    assert isinstance(result, getattr(lab, kind))
    assert str(result)
    assert "<" in result._repr_html_()  # Jupyter calls it
    if kind in ("Certificate", "Design", "Check", "Comparison"):
        note_attributes(f"lab.{kind}", result, result.to_dict())


def signatures_and_flags():
    for name in lab.__all__:
        thing = getattr(lab, name)
        found["names"].add(f"lab.{name}")
        if not isinstance(thing, type):
            note_signature(f"lab.{name}", thing)
    for kind, methods in METHODS.items():
        for method in methods.split():
            note_signature(f"lab.{kind}.{method}", getattr(getattr(lab, kind), method))
    assert issubclass(lab.Design, lab.Certificate)
    for name in re.findall(r"^    (\w+)\s", call("--help"), re.MULTILINE):
        usage = call(name, "--help").partition("\n\n")[0]
        found["names"].add(f"pnpgrid {name}")
        note(f"pnpgrid {name}", re.findall(r"--[\w-]+", usage))


def scenarios():
    for name in ("paper", "sharing", "building", "village", "appendix-a", "appendix-a-forced"):
        note_result("Scenario", lab.scenario(name))
    changes = {"dgu.1.lt": "2 mH", "line.*.r": 0.3, "peer.1-2.link.loss": 0.1, "event.2.at": 0.16}
    changed = lab.scenario("sharing.toml").replace({**changes, "droop": None})
    assert lab.scenario(changed.save("saved.toml")).to_dict() == changed.to_dict()
    assert "droop" not in changed.to_dict()
    for topology in ("ring", "star", "mesh", "random"):
        Path("made.toml").write_text(call("generate", topology, "--dgus=4", "--seed=1"))
        assert len(lab.scenario("made.toml").to_dict()["dgu"]) == 4
    call("import", "feeder.m", "--out=feeder.toml")
    voltages = lab.check("feeder.toml").topologies[0].islands[0].voltages
    found["figures"]["import"] = [voltages[bus] for bus in "123"]


def designs():
    duty = {"max_age": "20 ms", "vref": 48, "droop": 0.1, "line_tau": "0.2 ms"}
    flags = [*FILTER, "--max-age=20ms", "--vref=48", "--droop=0.1", "--line-tau=0.2ms"]
    design = lab.design(**UNIT, **duty, method="explicit", constant_power="280 W")
    printed = call_json("design", *flags, "--method=explicit", "--constant-power=280W")
    assert printed == design.to_dict()
    certificate = lab.certify(**UNIT, **duty, gains=[0, -0.054, 30])
    assert call_json("certify", *flags, "--gains=0,-0.054,30") == certificate.to_dict()
    note_result("Design", design)
    note_result("Certificate", certificate)
    gains = design.gains
    found["figures"].update(
        design=[gains.k1, gains.k2, gains.k3, design.max_age, design.constant_power],
        certify=[*certificate.tests.values(), certificate.constant_power],
    )


def checks():
    bus = {"id": "b", "c": 0.05, "load": {"p": 1000, "v_min": 10}}
    collapsed = {**ALONE, "bus": [bus], "line": [{"between": [1, "b"], "r": 0.4}]}
    stranger = {"id": 2, **UNIT, "plugged": False, "controller": "droop"}
    denied = {**ALONE, "dgu": [*ALONE["dgu"], stranger], "line": [{"between": [1, 2], "r": 0.1}]}
    denied["event"] = [{"at": 0.2, "do": "plug", "dgu": 2}]
    for source in ("constant-power.toml", "tables.toml", collapsed, denied):
        note_result("Check", check := lab.check(source))
        fields("check", check.to_dict())
    for name in ("constant-power", "tables"):
        island = call_json("check", f"{name}.toml")["topologies"][0]["islands"][0]
        found["figures"][f"check {name}"] = [
            *(island[key][dgu] for key in ("voltages", "currents") for dgu in "12"),
            *(island[key]["growth_rate"] for key in ("continuous", "sampled")),
        ]
    return collapsed, denied


def linear_models():
    shaped = lab.scenario("tables.toml").replace(
        {"prefilter": "10 ms", "dgu.2.compensator": 0.5, "link.delay": "4 ms"}
    )
    for loop, sampled in (("open", False), ("closed", False), ("closed", True)):
        model = lab.linearise(shaped, at="0.2 s", loop=loop, sampled=sampled)
        note_result("LinearModel", model)
        place = f"linearise {loop} {'sampled' if sampled else 'continuous'}"
        for part in ("states", "inputs", "outputs", "operating_point"):
            note(f"{place} {part}", getattr(model, part))
        assert model.A.shape == (len(model.states), len(model.states))
        assert model.B.shape == (len(model.states), len(model.inputs))
        assert model.C.shape == (len(model.outputs), len(model.states))
        assert model.D.shape == (len(model.outputs), len(model.inputs))
        slowest = model.eigenvalues()[0]
        found["figures"][place] = [slowest.real, model.dt, model.operating_point["V_1"]]
    assert model.to_control().input_labels == model.inputs


def note_folder(run):
    fields("report", run.report(band="0.5 %"))
    fields("run.json", json.loads((run.folder / "run.json").read_text()))
    for path in run.folder.glob("logs/*.jsonl"):
        for text in path.read_text().splitlines():
            line = json.loads(text)
            fields(f"log {path.stem.partition('-')[0]} {line['event']} {line.get('do', '')}", line)


def runs(*more):
    unstable = {**ALONE, "start": "equilibrium", "dgu": [{"id": 1, **UNIT, "load": {"p": 600}}]}
    tripping = {**ALONE, "i_trip": 2, "dgu": [{"id": 1, **UNIT, "load": {"r": 10}}]}
    windup = lab.scenario("sharing.toml").replace({"dgu.1.vref": 60, "sharing_gain": 4})
    for source in (unstable, tripping, windup, *more):
        note_folder(lab.run(source, clock="offline"))
    for name in ("sharing", "constant-power", "own-classes", "tables", "noisy"):
        run = lab.run(lab.scenario(f"{name}.toml"), clock="offline", out=name)
        note_folder(run)
        note(f"frame of {name}", run.frame())
        note("arrays", run.arrays())
        found["figures"][name] = list(run.arrays()["V"][-1])
    note_result("Run", run := lab.load("sharing"))
    note_result("Scenario", run.scenario())
    assert call_json("report", "sharing", "--band=0.5%") == run.report(band=0.005)
    call_json("run", "own-classes.toml", "--clock=offline", "--band=0.5%")
    call_json("replay", "own-classes")
    edited = Path("tables/scenario.toml")
    edited.write_text(edited.read_text().replace("rt = 0.2", "rt = 0.25"))
    fields("replay", json.loads(call("replay", "tables", "--json", status=1)))
    for quantity in ("V", "I", "u", "line_I", "loading", "shift"):
        axes = run.plot(quantity, start="0.1 s", until=0.3)
        assert run.plot(quantity, axes, label="again", linewidth=1) is axes
    assert run.plot("V", ids=[1, "2"]).lines
    comparison = lab.compare("constant-power", lab.load("constant-power"), run, names=list("abc"))
    note_result("Comparison", comparison)
    printed = call_json("compare", *["constant-power"] * 2, "sharing", "--names=a,b,c")
    assert printed == comparison.to_dict()


def own_classes():
    Path("witness.py").write_text(WITNESS)
    changes = {
        "layer": "witness.py:Witness",
        "options": {"volts": 0.5},
        "dgu.2.controller": "witness:Witness",
        "dgu.2.options": {"volts": 50},
        "rating": 20,
    }
    sys.path.insert(0, str(Path.cwd()))
    run = lab.run(lab.scenario("own-classes.toml").replace(changes), clock="offline")
    assert run.report()["complete"]
    assert "a witness starts" in (run.folder / "logs" / "agent-1.jsonl").read_text()
    last = run.frame().iloc[-1]
    note("witness", last.index)
    found["figures"].update({f"witness {name}": [x] for name, x in last.drop("age_1_2").items()})


def sweeps():
    base = lab.scenario("sharing.toml").replace({"duration": 0.1})
    with ThreadPoolExecutor(1) as executor:
        options = {"executor": executor, "band": "0.5 %", "progress": False}
        table = lab.sweep(base, {"dgu.1.lt": ["2 mH"], "seed": [1, 2]}, **options)
        listed = lab.sweep(base, [{"period": "2 ms"}, {"period": "2 volts"}], **options)
    note("sweep", table)
    assert list(table["row"]) == [0, 1]
    assert listed["outcome"][1] == "refused"
    found["figures"]["sweep"] = [*table["dgu.1.lt"], *table["losses"], listed["losses"][0]]
    base.save("short.toml")
    Path("cases.csv").write_text("line.1-2.r\n0.2\n")
    flags = "--cases=cases.csv", "--vary=link.delay=0ms..4ms:4ms", "--jobs=1", "--keep-traces"
    call("sweep", "short.toml", *flags, "--band=0.5%", "--out=swept")
    note("results.csv", Path("swept/results.csv").read_text().splitlines()[0].split(","))
    note("sweep's folder", (path.name for path in Path("swept").iterdir()))
    assert lab.load("swept/runs/1").report()["complete"]


def listen_to_requests(url):
    def heard(_client, _data, message):
        if message.payload:
            content = msgpack.unpackb(message.payload)
            fields(f"request {content['do']}", content["args"])

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = heard
    client.connect("127.0.0.1", int(url.rpartition(":")[2]))
    client.subscribe("pnpgrid/live/operator/request")
    client.loop_start()
    return client


def operate_peers(url):
    where = ["--broker", url, "--grid=live"]
    with lab.connect(url, "live", timeout=60) as grid:
        assert isinstance(grid, lab.Grid)
        grid.wait_until("0.1 s")
        grid.set_sharing(True)
        grid.set_sharing(True, dgu=1)
        grid.set_peers(1, 2, delay="20 ms", jitter=0.02, loss="1 %")
        until(lambda: None not in grid.status()["peers"][0]["ages"])
        until(lambda: any(signal["value"] is not None for signal in grid.status()["signals"]))
        grid.set_sensors(1, v="0.1 V", i=-0.1)
        grid.tamper(1, 2, bias={"y": 0.01}, freeze=True)
        status = call_json("status", *where)
        assert status["peers"][0]["tampered"]
        assert status["dgus"]["1"]["bias"] == {"v": 0.1, "i": -0.1}
        call_json("set", "1", "--sensor=none", "--tamper=2:none", *where)
        call("set", "1", "--sensor=v=0.1,i=-0.1", "--tamper=2:y=0.01", *where)
        call("set", "1", "--tamper=2:freeze", *where)
        call("set", "--sharing=off", *where)
        grid.part_peers(1, 2)
        call("set", "1", "--peer=2", "--peer-link=loss=5%", *where)
        call("set", "1", "--unpeer=2", "--sensor=none", *where)
        call_json("status", *where)
        grid.set_peers(1, 2)


def browse_with_token(url, token):
    headers = {"Authorization": f"Bearer {token}"}

    async def pull():
        async with (
            aiohttp.ClientSession(headers=headers) as session,
            session.ws_connect(f"{url}feed") as feed,
        ):
            await feed.send_str("extremes")
            update = await feed.receive_bytes()
        at = 4 + int.from_bytes(update[:4], "little")
        head = json.loads(update[4:at])
        while at < len(update):
            _, dgus, buses, lines = struct.unpack_from("<d3I", update, at)
            at += 20 + 4 * (6 * dgus + buses + lines) + 8 * (2 * dgus + buses + lines)
            at += 4 + 12 * int.from_bytes(update[at : at + 4], "little")
        assert at == len(update)
        return head if head["state"] == "live" else None

    def post(status, **form):
        body, kind = json.dumps(form).encode(), {"Content-Type": "application/json"}
        try:
            answer = opener.open(urllib.request.Request(f"{url}request", body, kind))
        except urllib.error.HTTPError as error:
            answer = error
        content = json.load(answer)
        assert answer.status == status, (form, content)
        fields("/request", content)
        note("/request", [f"answers {status} {content['outcome']}"])

    fields("feed", dict.fromkeys(until(lambda: asyncio.run(pull()))))
    cookies = urllib.request.HTTPCookieProcessor()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), cookies)
    assert b"<html" in opener.open(f"{url}?token={token}").read()
    post(200, do="peer", between=["1", "2"], loss="1 %")
    post(200, do="sharing", on=True, dgu="1")
    post(200, do="sensor", dgu="1", v="0.1 V")
    post(200, do="tamper", dgu="1", peer="2", freeze=True)
    post(200, do="unpeer", between=["1", "2"])
    post(200, do="add", dgu="3", **UNIT, vref=48, rating=10)
    post(400, do="vref", dgu="1", vref="48 ohm")
    post(200, do="unplug", dgu="2")
    post(200, do="kill", dgu="2")
    post(409, do="plug", dgu="2")
    post(200, do="stop")


def live_sharing():
    Path("shared.toml").write_text(SHARED)
    Path("token").write_text(token := "a-token-for-this-program")
    started = [broker := start("broker", "--port=0", "--listen=127.0.0.1", "--kind=iotcore")]
    try:
        url = re.search(r"mqtt://[\d.:]+", broker.stdout.readline())[0]
        clients, where = [listen(url), listen_to_requests(url)], ["--broker", url, "--grid=live"]
        flags = "--duration=forever", "--spread", "--out=shared", "--json"
        started.append(run := start("run", "shared.toml", *flags, *where))
        started.append(page := start("dashboard", *where, "--port=0", "--token-file=token"))
        operate_peers(url)
        browse_with_token(re.search(r"http://[\d.:]+/", page.stdout.readline())[0], token)
        assert json.loads(run.stdout.read())["complete"]
        for client in clients:
            client.loop_stop()
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()


def release_2646503():
    os.environ["MPLBACKEND"] = "agg"
    shutil.copytree(Path(__file__).parent / "2646503" / "scenarios", ".", dirs_exist_ok=True)
    # 2646503 wrongly let the profile erase this generation. At 0 W, its figures still hold.
    Path("buses.csv").write_text(Path("buses.csv").read_text().replace(",,,30", ",,,0"))
    signatures_and_flags()
    scenarios()
    designs()
    runs(*checks())
    linear_models()
    own_classes()
    sweeps()
    live_sharing()


if __name__ == "__main__":
    os.environ.pop("PNPGRID_BROKER", None)
    {"a549a32": release_a549a32, "2646503": release_2646503}[sys.argv[1]]()
    print(json.dumps({**found, "names": sorted(found["names"])}, indent=1))

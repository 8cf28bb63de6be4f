"""Whatever a reader is given, it returns something sound or its own clear error."""

import math
import shutil
import tempfile
from contextlib import suppress
from copy import deepcopy
from datetime import time
from pathlib import Path
from zipfile import ZipFile

import msgpack
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CLEAN, PAPER, ROOT, eventful, simulate, trio
from support.pair import Pair
from support.profiles import with_profile

from pnpgrid import lab
from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import DropError, decode, encode
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.importing.writing import convert
from pnpgrid.lab.inputs.scenario.resolved import resolved_text
from pnpgrid.lab.inputs.scenario.scenario import load_scenario, parse_scenario
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.plant.status_reply import status

pytestmark = pytest.mark.slow

scalars = st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.text(max_size=8)
values = st.recursive(
    scalars | st.sampled_from(["1", "2", "auto", "forever", "2 mH", 0, 1e-7, 1e9]),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["r", "p", "t", "loss", "between"]), inner)
    ),
    max_leaves=5,
)
splices = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=3
)


def spliced(data, edits):
    for where, cut, new in edits:
        at = int(where * len(data))
        data = data[:at] + new + data[at + cut :]
    return data


def slots(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


CHANGED_KEYS = (
    *("dgu", "bus", "line", "event", "peer", "droop", "vref", "profile", "duration", "link.loss"),
    *("dgu.1", "dgu.1.id", "dgu.*.load.r", "dgu.2.link.delay", "dgu.2.profile", "link"),
    *(
        "line.1",
        "line.1.between",
        "line.1.from",
        "line.77.r",
        "line.1-2.r",
        "event.1",
        "event.1.at",
    ),
)


@settings(max_examples=600)
@given(st.dictionaries(st.sampled_from(CHANGED_KEYS), values | st.none(), min_size=2, max_size=3))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_changes_to_a_scenario(changes):
    scenario = lab.scenario(trio(event=[{"at": 1, "do": "unplug", "dgu": 3}]))
    with suppress(BadInputError):
        resolved_text(scenario.replace(changes))


@settings(max_examples=400)
@given(st.data(), values)
def test_scenario_values(data, value):
    scenario = deepcopy(eventful())
    places = list(slots(scenario))
    places += [
        (scenario["dgu"][0], key) for key in ("profile", "gains", "weights", "options", "tolerance")
    ]
    owner, key = places[data.draw(st.integers(0, len(places) - 1))]
    owner[key] = value
    with suppress(BadInputError):
        assert (
            "nan"
            not in resolved_text(parse_scenario(scenario, Problems(""), Path("s.toml"))).split(
                "options"
            )[0]
        )


@settings(max_examples=200)
@given(splices, st.booleans())
def test_scenario_and_table_bytes(edits, table):
    Path("dgus.csv").write_bytes(spliced(CLEAN.encode(), edits))
    Path("s.toml").write_bytes(b'dgu = "dgus.csv"' if table else spliced(PAPER.encode(), edits))
    with suppress(BadInputError):
        for dgu in load_scenario("s.toml").experiment.network.dgus:
            assert all(0 < x < math.inf for x in dgu.nameplate.values())


@settings(max_examples=300)
@given(splices)
def test_message_bytes(edits):
    sound = encode(m.Measurement(m.PLANT, "p", "a", 7, 48.0, 5.0, 1.0, 4.8, 49.0, False, None))
    with suppress(DropError):
        message = decode(spliced(sound, edits))
        assert decode(encode(message)) == message


@settings(max_examples=400)
@given(st.data(), values)
def test_no_well_formed_message_breaks_a_core(data, value):
    pair, seen = Pair(trio(), start=False), []
    pair.wire = lambda message: seen.append(message) or [message]
    agent = pair.start_agent(pair.scenario.agents["1"])
    pair.run(0.008)
    args = {"dgu": "1", "load": {"r": 1}, "link": {"delay": 1}, "vref": 4, "between": ["1", "2"]}
    args.update(lines=[{"between": ["1", "3"], "r": 1}], force=True)
    seen += [m.Request(m.OPERATOR, "c", "i", do, args) for do in ("load", "link", "plug", "open")]
    seen += [m.Leave(agent.sender, agent.incarnation, "", 2)]
    seen += [
        x._replace(agent="new", sender=f"dgu/{n}")
        for x in seen
        if isinstance(x, m.Join)
        for n in "29"
    ]
    fields = msgpack.unpackb(encode(data.draw(st.sampled_from(seen))))
    places = list(slots(fields))
    owner, key = places[data.draw(st.integers(0, len(places) - 1))]
    owner[key] = value
    with suppress(DropError):
        message = decode(msgpack.packb(fields))
        if isinstance(message, m.Request):
            pair.requests.receive(message)
        else:
            pair.plant.receive(pair.plant.topics.up(message.sender[4:]), message, pair.now)
            agent.receive(message, pair.now)
    pair.run(0.02)
    assert np.isfinite(pair.plant.grid.state).all()
    encode(m.Reply(m.PLANT, "p", "i", "done", "", as_data(status(pair.plant, 0))))


@pytest.fixture(scope="module")
def small_run():
    with tempfile.TemporaryDirectory() as folder:
        event = {"at": 0.1, "do": "unplug", "dgu": 3}
        yield simulate(Path(folder), trio(duration=0.2, event=[event]))


@settings(max_examples=200)
@given(splices, st.sampled_from(["trace.bin", "trace.bin", "run.json", "logs/agent-1.jsonl"]))
def test_a_run_folder_is_refused_or_read_truly(small_run, edits, name):
    shutil.copytree(small_run.folder, "copy", dirs_exist_ok=True)
    Path("copy", name).write_bytes(spliced((small_run.folder / name).read_bytes(), edits))
    with suppress(BadInputError):
        run = lab.load("copy")
        V = run.arrays()["V"]
        assert np.array_equal(V, small_run.arrays()["V"][: len(V)])
        assert len(V) == 51 or not run.report()["complete"]
        assert run.report()["verdict"]


LOGS = sorted((ROOT / "tests/lab/inputs/logs").glob("*.csv"))
likely_splices = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 8),
        st.text('019,;:.-" \n#%()[]eWh', max_size=4).map(str.encode),
    ),
    min_size=1,
    max_size=3,
)
LOG_KEYS = {
    "column": st.sampled_from(["P", "Power", "state", "USAGE", "Consumption", "time", ""]),
    "unit": st.sampled_from(["W", "kWh", "A", "k"]),
    "energy": st.sampled_from(["meter", "interval"]),
    "from": st.sampled_from(["2024-06-01 10:10", "10:15", "06-01", "2024-06-01T10:00Z", 5]),
    "until": st.sampled_from(["2024-06-01 10:20", "11:00", "9999-12-31", "0001-01-01"]),
    "time": st.sampled_from(["Hour", "End", ["DATE", "END TIME"], ["Day", "Hour"], "P"]),
    "where": st.just({"entity_id": "sensor.house"}),
}


@settings(max_examples=1500)
@given(st.sampled_from(LOGS), likely_splices, st.fixed_dictionaries({}, optional=LOG_KEYS))
def test_a_logs_bytes_and_keys(sample, edits, keys):
    Path("log.csv").write_bytes(spliced(sample.read_bytes(), edits))
    for some in (keys, dict(list(keys.items())[:2])):
        with suppress(BadInputError):
            events = with_profile({"file": "log.csv", **some}).experiment.events
            assert all(math.isfinite(event.load.p) for event in events)


@settings(max_examples=500)
@given(likely_splices)
def test_a_cases_bytes(edits):
    case = (ROOT / "tests/released/2646503/scenarios/feeder.m").read_bytes()
    Path("c.m").write_bytes(
        spliced(case + b"mpc.bus(2:end, [3 4]) = mpc.bus(2:end, 3:4) / 2^2;", edits)
    )
    with suppress(BadInputError):
        _, scenario = convert(Path("c.m"))
        assert np.isfinite(scenario.experiment.start.state).all()


@settings(max_examples=300)
@given(likely_splices, st.sampled_from(["sheet1.xml", "styles.xml", "workbook.xml"]))
def test_a_workbooks_parts(edits, damaged):
    book = openpyxl.Workbook()
    for row in (["time", "p"], [time(6), 0.3], [time(7), "=B2"]):
        book.active.append(row)
    book.active["B2"].number_format = '[>1]0.0,"kW";0.0\\ \\W'
    book.save("whole.xlsx")
    with ZipFile("whole.xlsx") as whole, ZipFile("b.xlsx", "w") as copy:
        for name in whole.namelist():
            copy.writestr(name, spliced(whole.read(name), edits if name.endswith(damaged) else []))
    with suppress(BadInputError):
        assert with_profile("b.xlsx").experiment.events

"""Every event comes back as it was, from the journal and from a scenario."""

import tomllib
from dataclasses import replace

import msgpack
import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dgu, simulate, trio

from pnpgrid import lab
from pnpgrid.bus.hardware import CurrentLimit, Hardware
from pnpgrid.lab.inputs.scenario.events import read_event
from pnpgrid.lab.inputs.scenario.resolved import event_values
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.plant.grid import converter_events, events, peer_events
from pnpgrid.plant.grid.actions import ACTIONS, KINDS
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.outside import SetSignal
from pnpgrid.plant.grid.parts import Bias, Dgu, Line
from pnpgrid.plant.recording.journal import Happened, entry_from_fields

PERIOD = 0.004
ids = st.text('ab1 é"/.', min_size=1, max_size=5).filter(lambda text: text == text.strip())
two_ids = st.lists(ids, min_size=2, max_size=2, unique=True).map(tuple)
size = st.floats(1e-5, 900)
size_or_zero = st.just(0.0) | size
signed = size_or_zero | size.map(lambda x: -x)
links = st.builds(Impairment, size_or_zero, size_or_zero, st.sampled_from([0.0, 0.25, 1.0]))
hardware = st.builds(Hardware, size, size, size, size, st.none() | size)
limits = st.builds(CurrentLimit, size_or_zero.map(lambda x: -x), size)
biases = st.dictionaries(st.sampled_from("xyzY"), signed.filter(bool)).map(dict.items).map(tuple)


@st.composite
def plugs(draw):
    own, others = draw(ids), draw(st.lists(ids, max_size=3))
    values = size, size_or_zero, st.booleans(), st.none() | size
    lines = [draw(st.builds(Line, st.just((own, other)), *values)) for other in others]
    return events.Plug(own, tuple(lines), draw(st.booleans()))


def with_new_dgu(kind):
    newcomers = st.builds(Dgu, ids, hardware, size, plugged=st.just(False))
    return newcomers.map(lambda unit: kind(unit.id, unit))


EVENTS = {
    "plug": plugs(),
    "set": st.builds(SetSignal, ids, signed),
    "unplug": st.builds(events.Unplug, ids),
    "trip": st.builds(events.Trip, ids),
    "load": st.builds(
        events.SetLoad, ids, st.builds(Load, st.none() | size, signed, signed, st.none() | size)
    ),
    "vref": st.builds(events.SetReference, ids, size),
    "limit": st.builds(converter_events.SetCurrentLimit, ids, limits),
    "pv": st.builds(converter_events.SetAvailablePower, ids, size_or_zero),
    "link": st.builds(events.SetLink, ids, links),
    "open": st.builds(events.OpenLine, two_ids),
    "close": st.builds(events.CloseLine, two_ids),
    "kill": st.builds(events.KillAgent, ids),
    "start": st.builds(events.StartAgent, ids),
    "add": with_new_dgu(events.AddDgu),
    "peer": st.builds(peer_events.SetPeers, two_ids, links),
    "unpeer": st.builds(peer_events.PartPeers, two_ids),
    "sharing": st.builds(peer_events.SetSharing, st.booleans(), st.none() | ids),
    "sensor": st.builds(peer_events.SetSensors, ids, st.builds(Bias, signed, signed)),
    "tamper": st.builds(peer_events.Tamper, ids, ids, biases, st.booleans()),
    "law": st.builds(peer_events.SetLaw, ids, size_or_zero, st.booleans()),
}
IN_JOURNAL = {**EVENTS, "start": EVENTS["start"] | with_new_dgu(events.StartAgent)}
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("do", KINDS)
@seeded
@given(st.data())
def test_an_event_comes_back_from_the_journal(do, data):
    event = replace(data.draw(IN_JOURNAL[do]), tick=7, by="operator")
    stored = msgpack.packb(Happened("words", event=event, tick=7).fields())
    assert entry_from_fields(msgpack.unpackb(stored)).event == event


@pytest.mark.parametrize("do", ACTIONS)
@seeded
@given(st.data())
def test_an_event_comes_back_from_a_scenario(do, data):
    event = replace(data.draw(EVENTS[do]), tick=7)
    text, problems = tomli_w.dumps(event_values(event, PERIOD)), Problems("the file")
    _, read = read_event(Table(tomllib.loads(text), "event", problems), PERIOD, None)
    problems.settle()
    assert read == event


def test_a_plugs_open_line_stays_open_in_the_analysis_the_replay_and_the_export(tmp_path, call):
    lines = [{"to": 1, "r": 0.05, "closed": False}]
    values = trio(duration=1.5, event=[{"at": 1, "do": "plug", "dgu": 4, "lines": lines}])
    values["dgu"].append(dgu(4, plugged=False, vref=40))
    run = simulate(tmp_path, values)
    assert run.arrays("1 ms")["V"][-400:, 3] == pytest.approx(40, abs=0.01)
    call("replay", run.folder)
    again = lab.run(run.folder / "scenario.toml", clock="offline")
    assert np.array_equal(again.arrays()["V"], run.arrays()["V"])

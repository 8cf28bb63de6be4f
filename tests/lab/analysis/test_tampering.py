"""A fault that cannot act is said to have had no effect, and one that can act is not."""

from pathlib import Path

import numpy as np
import pytest
from support import dgu, event, line, load, shared, simulate

from pnpgrid import lab
from pnpgrid.lab.analysis.measures.tampering import inert_faults
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.tampering import foreseen_inert_faults

LAYER = """
class Layer:
    def __init__(self, dgu): ...
    def shift(self, now):
        for peer in now.peers.values():
            peer.send(y=now.I, z=1.0)
        return 0.0
"""


def two(*events, ids=("1", "2"), **changes):
    units = [dgu(ids[0], rating=20, load={"r": 20}), dgu(ids[1], rating=20, load={"r": 4})]
    events = sorted([*events, load(0.3, ids[0], r=10)], key=lambda each: each["at"])
    return shared(dgu=units, line=[line(*ids)], duration=0.6, event=events, **changes)


def tamper(hears, sends, at=0.2, **keys):
    return event(at, "tamper", dgu=hears, peer=sends, **keys)


def causes(run):
    return [each.why for each in inert_faults(Record(run.folder))]


def ends_with_a_fault(run):
    return any("end with a fault in what one hears" in text for text in run.report()["warnings"])


@pytest.mark.parametrize("name", ["y", "z", "scale", "lead", "excess", "Y"])
@pytest.mark.parametrize("ends", [("10", "9"), ("9", "10")])  # ids are compared as text
def test_a_bias_is_called_inert_exactly_if_it_changes_nothing(tmp_path, ends, name):
    values = two(tamper(*ends, bias={name: -20 if name == "scale" else 0.2}), ids=ends)
    run, true = simulate(tmp_path, values), simulate(tmp_path, two(ids=ends), "true")
    inert = np.array_equal(run.arrays()["V"], true.arrays()["V"])
    assert len(causes(run)) == len(foreseen_inert_faults(lab.scenario(values))) == int(inert)
    assert ends_with_a_fault(run) != inert


def test_the_report_names_the_dgu_that_never_reads_the_number(tmp_path):
    report = simulate(tmp_path, two(tamper(2, 1, bias={"y": 0.2}))).report()
    (found,) = [each for each in report["findings"] if "NO effect" in each["text"]]
    assert "DGU 2 never reads y in the built-in sharing" in found["text"]
    assert (found["severity"], sorted(found["nodes"])) == ("warning", ["1", "2"])
    assert report["sharing"]["peers"][0]["tampered"]


@pytest.mark.parametrize(
    "events",
    [
        [tamper(2, 1, bias={"y": 0.2, "z": 1})],
        [tamper(2, 1, bias={"y": 0.2}, freeze=True)],
        [tamper(2, 1, bias={"y": 0.2}), tamper(1, 2, bias={"y": 0.2})],
        [tamper(2, 1, bias={"y": 0.2}), tamper(2, 1, at=0.4, bias={"z": 1})],
    ],
)
def test_an_inert_bias_does_not_hide_a_fault_that_acts(tmp_path, events):
    run = simulate(tmp_path, two(*events))
    assert causes(run) == ["DGU 2 never reads y in the built-in sharing"]
    assert ends_with_a_fault(run)


@pytest.mark.parametrize("fault", [{"bias": {"y": 0.2}}, {"freeze": True}])
@pytest.mark.parametrize(("until", "inert"), [(0.24, True), (0.5, False)])
def test_a_fault_is_inert_if_sharing_is_off_for_all_its_time(tmp_path, fault, until, inert):
    events = tamper(1, 2, **fault), tamper(1, 2, at=until), event(0.4, "sharing", on=True)
    values = two(*events, sharing=False)
    expected = ["DGU 1 has its sharing off, or is unplugged"] if inert else []
    assert causes(simulate(tmp_path, values)) == expected
    assert [each.why for each in foreseen_inert_faults(lab.scenario(values))] == expected


def test_a_freeze_of_messages_that_never_come_is_inert(tmp_path):
    run = simulate(tmp_path, two(tamper(1, 2, freeze=True), peer_link={"loss": 1}))
    (inert,) = inert_faults(Record(run.folder))
    assert inert.describe("had") == (
        "the freeze of what DGU 1 hears from 2 had NO effect: those messages hold nothing"
    )


def test_a_bias_is_inert_after_the_sender_has_stopped_sharing(tmp_path):
    values = two(event(0.1, "sharing", dgu=2, on=False), tamper(1, 2, bias={"y": 0.2}))
    assert causes(simulate(tmp_path, values)) == ["those messages hold z"]
    (foreseen,) = foreseen_inert_faults(lab.scenario(values))
    assert foreseen.why == "DGU 2 has its sharing off, or is unplugged"


def test_of_the_users_own_layer_only_the_messages_are_known(tmp_path):
    Path("own.py").write_text(LAYER, encoding="utf-8")
    layer = f"{Path('own.py').absolute()}:Layer"
    values = two(tamper(2, 1, bias={"y": 0.2, "w": 1}), layer=layer, sharing=False)
    run = simulate(tmp_path, values)
    assert causes(run) == ["those messages hold y, z"]
    assert ends_with_a_fault(run)
    assert foreseen_inert_faults(lab.scenario(values)) == []

"""Sentences about sharing that would be true to the letter, and still mislead."""

import pytest
from support import alone, dgu, event, line, load, peers, shared, trio

from pnpgrid import lab


def two(**changes):
    units = [dgu("a", rating=20, load={"r": 20}), dgu("b", rt=0.3, rating=10, load={"r": 4})]
    return shared(dgu=units, line=[line("a", "b")], **changes)


def test_jitter_that_only_might_destabilise_is_not_called_unstable(report_of):
    values = two(peer_link={"jitter": 0.1}, event=[load(2, "b", r=3)])
    found, report = lab.check(values), report_of(values)
    assert (found.stable, report["outcome"], report["unstable_rests"]) == (None, "at rest", [])
    assert "as late as jitter and loss make them" in found.topologies[0].islands[0].not_analysed
    assert "lower sharing_gain" in lab.check(two(peer_link={"delay": 0.1})).verdict


@pytest.mark.parametrize(("loss", "stable"), [(0.1, True), (0.97, None)])
def test_loss_between_peers_is_not_passed_over(loss, stable):
    found = lab.check(two(peer_link={"loss": loss}))
    assert found.stable is stable
    assert any("lose messages" in text for text in found.warnings)


def test_a_plateau_under_a_biased_cycle_is_said_not_to_last(report_of):
    fault = event(0.5, "tamper", dgu=1, peer=2, bias={"y": 0.1, "Y": 1})
    report = report_of(shared(peer=peers("12", "23", "31"), event=[fault]))
    assert (report["outcome"], "will not last" in report["verdict"]) == ("at rest", True)
    assert any(
        "bias of Y in what DGU 1 hears from 2 had NO effect" in x for x in report["warnings"]
    )
    assert "will not last" not in report_of(shared(peer=peers("12", "23", "31")), "true")["verdict"]


def test_neither_noise_nor_a_swing_is_judged_by_its_last_sample(report_of):
    noisy = report_of(two(noise={"i": 0.2, "v": 0.02}))["sharing"]
    assert noisy["error"] < 0.003 < 0.01 < noisy["error_range"][1]
    assert (
        "NOT shared: the loadings swung between" in report_of(two(sharing_gain=5), "x")["verdict"]
    )


def test_islands_are_not_pooled(report_of):
    units = [dgu(n, vref=vref, rating=vref) for n, vref in enumerate((24, 24, 48, 48), 1)]
    report = report_of(shared(dgu=units, line=[line(1, 2), line(3, 4)], duration=1))
    assert [x["mean_voltage"] for x in report["sharing"]["groups"]] == pytest.approx([48, 24])
    assert "loadings within each island" in report["verdict"]


def test_a_design_for_a_wattage_bears_it_at_the_voltage_that_its_droop_leaves():
    assert lab.check(alone(constant_power=200, droop=1, load={"p": 200})).certified


def test_a_breaker_goes_by_the_dgus_own_sensor(report_of):
    values = trio(event=[event(0, "sensor", dgu=3, bias={"v": 1.5}), event(1, "plug", dgu=3)])
    values["dgu"][2]["plugged"] = False
    assert report_of(values)["denials"] == lab.check(values).denials == []

"""The value of a key at which a grid turns unstable."""

import json
from pathlib import Path

import pytest
from support import alone, paper, shared, write

from pnpgrid import lab

PAPERS_LAW = """
class Law:
    def __init__(self, dgu, k1, k2, k3):
        self.k1, self.k2, self.k3, self.last = k1, k2, k3, None

    def command(self, now):
        direct = self.k1 * now.V + self.k2 * now.I
        if now.restart:
            self.v = (now.u - direct) / self.k3
        else:
            self.v += now.vref * (now.t - self.last.t) - (now.V_integral - self.last.V_integral)
        self.last = now
        return direct + self.k3 * self.v
"""


def as_own_class(values):
    Path("law.py").write_text(PAPERS_LAW)
    checked = lab.check(values).dgus
    dgus = [
        dgu
        | {"controller": "law.py:Law"}
        | {"options": dict(zip(("k1", "k2", "k3"), checked[dgu["id"]].gains, strict=True))}
        for dgu in values["dgu"]
    ]
    return values | {"dgu": dgus}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(max_age|force|uncertified)")
def test_the_papers_law_as_a_class_has_the_delay_margin_that_check_gives():
    values = paper()
    limit = min(each.delay_margin for each in lab.check(values).topologies)
    by_model = lab.margin(values, "link.delay", 0, "0.3 s")
    by_kick = lab.margin(as_own_class(values), "link.delay", 0, "0.3 s")
    assert (by_model.method, by_kick.method) == ("eigenvalues", "simulation")
    assert by_kick == by_model
    assert by_kick + 2 * 0.004 == pytest.approx(
        limit, rel=0.03
    )  # a command's age is two periods more


def test_a_gain_has_the_same_margin_by_both_methods():
    values = alone(gains=[0, 0, 10])
    Path("law.py").write_text(PAPERS_LAW)
    own = alone(controller="law.py:Law", options={"k1": 0, "k2": 0, "k3": 10})
    by_kick = lab.margin(own, "dgu.1.options.k3", 10, 1000)
    assert by_kick.method == "simulation"
    for factor, stability in ((0.97, "stable"), (1.03, "unstable")):
        values["dgu"][0]["gains"] = [0, 0, factor * by_kick]
        assert lab.check(values).stability == stability


def test_a_load_and_the_command(tmp_path, call):
    values = alone(gains=[0, 0, 10], load={"r": 10, "p": 10})
    path = write(tmp_path / "one.toml", values)
    found = json.loads(call("margin", path, "dgu.1.load.p", "10 W", "2 kW", "--json").out)
    assert (found["method"], found["unit"]) == ("eigenvalues", "W")
    for factor, sign in ((0.99, -1), (1.01, 1)):
        values["dgu"][0]["load"]["p"] = factor * found["margin"]
        assert sign * (abs(lab.linearise(values, sampled=True).eigenvalues()).max() - 1) > 0
    assert "eigenvalues" in call("margin", path, "dgu.1.load.p", 10, 2000).out


def test_a_dead_band_and_random_losses_draw_warnings():
    Path("law.py").write_text(
        PAPERS_LAW.replace("return direct + self.k3 * self.v", "return now.u")
    )
    own = alone(controller="law.py:Law", options={"k1": 0, "k2": 0, "k3": 10}, link={"loss": 0.1})
    with pytest.warns(UserWarning, match="did not answer the kick|other values of seed") as given:
        assert lab.margin(own, "dgu.1.options.k3", 10, 1000) is None
    assert len(given) == 2


def test_a_grid_that_stays_stable_has_none():
    assert lab.margin(shared(), "peer_link.delay", 0, "8 ms") is None


@pytest.mark.parametrize(
    ("key", "low", "high", "text"),
    [
        ("dgu.1.rt", 1, 0.1, "should rise"),
        ("dgu.1.rt", "1 V", 2, "two numbers"),
        ("rtt", 1, 2, "rtt"),
    ],
)
def test_a_wrong_range(key, low, high, text):
    with pytest.raises(lab.BadInputError, match=text):
        lab.margin(alone(), key, low, high)

"""A sweep's table, headline and plots never make a run look better than its report does."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import alone, dgu, event, feeder, line, load, trio
from support.sweeps import sweep

from pnpgrid import lab
from pnpgrid.lab.sweeping.plots import Key, draw_curves, draw_maps
from pnpgrid.lab.sweeping.states import RANK_OF

pytestmark = pytest.mark.slow

LEVEL = """
class Level:
    def __init__(self, dgu): self.step, self.rating, self.sum = dgu.period, dgu.rating, 0.0
    def shift(self, now):
        for peer in now.peers.values():
            peer.send(y=now.I / self.rating)
            if peer.age < 1:
                self.sum += 10 * self.step * (peer.values["y"] - now.I / self.rating)
        return self.sum
"""


def page(folder="out"):
    """A page's headline, and its first table as a dict for each row."""
    html = Path(folder, "sweep.html").read_text(encoding="utf-8")
    header, *rows = (
        re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", row)
        for row in re.findall("<tr>(.*?)</tr>", html.partition("</table>")[0])
    )
    return re.search("<strong>(.*?)</strong>", html)[1], [
        dict(zip(header, row, strict=True)) for row in rows
    ]


def test_a_grid_at_rest_on_an_unstable_equilibrium_leads():
    values = {**feeder(0.01, duration=0.5, load={"p": 100}), "start": "equilibrium"}
    table = sweep(values, {"bus.b.load.p": [100, 900]}, out="out")
    assert list(table["outcome"]) == ["at rest"] * 2
    assert list(table["stability"]) == ["certified", "unstable"]
    assert (list(table["healthy"]), list(table["rest_time"].isna())) == (
        [True, False],
        [False, True],
    )
    assert "UNSTABLE" in table["reason"][1]
    headline, rows = page()
    assert headline.startswith("2 runs: 1 NOT healthy (1 unstable), 1 healthy.")
    assert [(row["bus.b.load.p (W)"], row["state"]) for row in rows] == [
        ("900", "unstable"),
        ("100", "healthy"),
    ]
    assert "unstable" in Path("out/curve-1.svg").read_text(encoding="utf-8")


def test_a_row_has_every_failure_and_warning_of_its_report():
    values = feeder(0.1, duration=1, event=[event(0.4, "unplug", dgu=1)], load={"r": 10})
    values.update(start="equilibrium", link={"loss": 0.3})
    row = sweep(values, {"seed": [1]}).iloc[0]
    report = lab.run(values, clock="offline", seed=1).report()
    texts = [found["text"] for found in report["findings"] if found["severity"] != "note"]
    assert len(texts) > 1
    assert re.split(" ?(?:FAILURE|warning): ", row["findings"])[1:] == texts
    assert (row["healthy"], row["unserved_time"]) == (False, pytest.approx(0.6, abs=0.005))
    assert row["peak_change"] == report["events"][0]["peak_change"]


def test_peers_that_hear_nothing_lead_with_their_sharing_error():
    Path("level.py").write_text(LEVEL)
    values = trio(start="equilibrium", rating=20, droop=0.1, layer="level.py:Level", peer="lines")
    values.update(dgu=[dgu(1, load={"r": 4}), dgu(2, load={"r": 48})], line=[line(1, 2, 0.8)])
    table = sweep({**values, "duration": 4}, {"peer_link.loss": [0, 1]}, out="out")
    # Without messages, droop alone acts: two sources of 48 V behind 0.1 Ω each.
    V = np.linalg.solve([[10 + 1 / 4 + 1.25, -1.25], [-1.25, 10 + 1 / 48 + 1.25]], [480, 480])
    error = 10 * (V[1] - V[0]) / 20
    assert list(table["sharing_error"]) == pytest.approx([0, error], abs=1e-3)
    assert table["mean_voltage"][1] == pytest.approx(V.mean(), abs=1e-3)
    assert list(table["sharing_time"].isna()) == [False, True]
    headline, rows = page()
    assert "2 NOT healthy (1 with a fault, 1 stability unknown)" in headline
    assert float(re.search(r"up to (\S+) %, in row 1", headline)[1]) == pytest.approx(
        100 * error, abs=0.1
    )
    assert [row["row"] for row in rows] == ["1", "0"]
    assert list(rows[0])[5:8] == ["sharing error (%)", "peak change (V)", "time to rest (s)"]


def test_the_steps_of_a_profile_count_but_the_rise_from_a_black_start_does_not():
    steps = [{"t": 0, "r": 10}, {"t": 1, "r": 5}]
    values = {**alone(duration=2.5, profile=steps), "droop": 0.2}
    stepped = {**alone(duration=2.5, event=[load(1, r=5)]), "droop": 0.2}
    wanted = lab.run(stepped, clock="offline").report()["events"][0]
    starts = [{"start": "black"}, {"start": "equilibrium"}]
    table = sweep(values, [*starts, *({**each, "event": [load(2, r=5.1)]} for each in starts)])
    for name in ("peak_deviation", "peak_change"):
        assert list(table[name]) == pytest.approx([wanted[name]] * 4, abs=1e-3)
    quiet = sweep({**alone(duration=0.2), "droop": 0.2}, starts)
    assert list(quiet["peak_deviation"].fillna(-1)) == pytest.approx([-1, 48 * 0.2 / 10.2])


def test_a_row_that_was_stored_without_its_health_is_not_called_healthy():
    values, vary = {**alone(duration=0.1), "start": "equilibrium"}, {"vdc": [90]}
    assert sweep(values, vary, out="out")["healthy"][0]
    row = json.loads(Path("out/rows.jsonl").read_text())
    kept = {key: row[key] for key in ("row", "outcome", "worst_outcome", "reason", "rest_time")}
    Path("out/rows.jsonl").write_text(json.dumps(kept) + "\n")
    assert np.isnan(sweep(values, vary, out="out")["healthy"][0])
    headline, (shown,) = page()
    assert headline.startswith("1 run: 1 whose health was not recorded.")
    assert (shown["healthy"], shown["stability"]) == ("", "")


def test_each_value_of_a_second_key_has_a_curve_that_ends_where_the_runs_go_wrong():
    delay = Key.of("link.delay", "s", [0, 0, 0.1, 0.1])
    droop = Key.of("droop", "Ω", [0.5, 0.2, 0.5, 0.2])
    ranks = np.array([RANK_OF[state] for state in ("healthy", "healthy", "unstable", "healthy")])
    figures = {"peak change (V)": np.array([1.0, 2.0, 0.5, 4.0])}
    figure = draw_curves(delay, droop, ranks, figures)
    (panel,) = figure.axes
    curves = [each.get_ydata() for each in panel.lines if each.get_linestyle() == "-"]
    np.testing.assert_equal(curves, [[2, 4], [1, np.nan]])
    assert (panel.get_xlabel(), figure.legends[1].get_title().get_text()) == (
        "link.delay (s)",
        "droop (Ω)",
    )
    (hatched,) = draw_maps(delay, droop, ranks, figures).axes[1].collections[0].get_paths()
    assert hatched.contains_point((1, 1))

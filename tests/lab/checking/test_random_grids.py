"""Seeded random grids, loads and gains: the verdicts of a run and of `check` against each other."""

from collections import Counter

import numpy as np
import pytest
from support import simulate, write
from support.floquet import spread

from pnpgrid.lab.checking.check import check
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

pytestmark = pytest.mark.slow

SEEDS = range(100, 140)
STEP, END = 1.0, 2.4  # s
PASSING = ("falls below", "saturates")  # what only a transient brings, and `check` cannot foresee


def random_load(rng, most_power):
    load = {"r": spread(rng, 4, 100)} if rng.random() < 0.6 else {}
    load |= {"i": spread(rng, 0.1, 5)} if rng.random() < 0.2 else {}
    return load | ({"p": spread(rng, 10, most_power)} if rng.random() < 0.5 else {})


def random_dgu(rng, name, period):
    rt, lt, ct = spread(rng, 0.05, 0.8), spread(rng, 5e-4, 4e-3), spread(rng, 1e-3, 5e-3)
    unit = {"id": name, "rt": rt, "lt": lt, "ct": ct, "vref": rng.uniform(47.8, 48.2), "vdc": 150}
    unit["load"], kind = random_load(rng, 900), rng.random()
    if kind < 0.15:  # beside the passive family, so only the link test can pass
        unit["gains"] = [-spread(rng, 1e-3, 0.1), -spread(rng, 1e-3, 0.05), spread(rng, 5, 30)]
    elif kind < 0.3:  # in that family, but perhaps too fast for its age limit
        unit["gains"] = [0, -(k3 := spread(rng, 10, 200)) * lt, k3]
    elif kind < 0.35:
        unit["controller"] = "droop"
    if rng.random() < 0.3:
        unit["link"] = {"delay": period * int(rng.integers(1, 3)), "jitter": period}
    return unit


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    period = float(rng.choice([0.002, 0.004]))
    dgus = [random_dgu(rng, str(j), period) for j in range(rng.integers(1, 4))]
    buses = [
        {"id": f"b{k}", "c": spread(rng, 5e-4, 5e-3), "load": random_load(rng, 300)}
        for k in range(rng.integers(2))
    ]
    ids, lines = [node["id"] for node in dgus + buses], []
    for k in range(1, len(ids)):
        r, tau = spread(rng, 0.03, 1), spread(rng, 1e-5, 5e-3) * (rng.random() < 0.6)
        lines.append({"between": [ids[rng.integers(k)], ids[k]], "r": r, "l": r * tau})
    event = {"at": STEP, "do": "load", "dgu": "0", "load": random_load(rng, 900)}
    if len(dgus) > 1 and rng.random() < 0.5:
        dgus[-1]["plugged"] = False
        event = {"at": STEP, "do": "plug", "dgu": dgus[-1]["id"], "force": rng.random() < 0.3}
    settings = {"method": "explicit", "period": period, "duration": END, "seed": seed}
    return {**settings, "dgu": dgus, "bus": buses, "line": lines, "event": [event]}


def share_uncertified(dgu, start, end):
    spans = dgu["uncertified_intervals"]
    return sum(max(0, min(b, end) - max(a, start)) for a, b in spans) / (end - start)


def examine(folder, seed):
    """Assert all that must hold for one scenario, and name the cases that it has shown."""
    values = random_scenario(seed)
    report = simulate(folder, values, f"grid-{seed}").report()
    foreseen = check(load_scenario(write(folder / f"grid-{seed}.toml", values)))
    seen = [report["outcome"], *["denied"] * len(report["denials"])]
    first_trip = min((trip["at"] for trip in report["trips"]), default=END)

    for trip in report["trips"]:
        assert share_uncertified(report["dgus"][trip["dgu"]], 0, trip["at"]) > 0
    if report["certified_throughout"]:
        windows = [report, report["black_start"], *report["events"]]
        assert not {window["outcome"] for window in windows} & {"oscillating", "tripped"}
        seen.append("certified throughout")
    if first_trip < END or any(event["at"] != STEP for event in report["events"]):
        return seen  # a trip or a waiting breaker changes the grid in a way that is not foreseen

    assert [d["dgu"] for d in report["denials"]] == [d.dgu for d in foreseen.denials]
    ends = [topology.at for topology in foreseen.topologies[1:]] + [END]
    for topology, end in zip(foreseen.topologies, ends, strict=True):
        for island in topology.islands:
            assert island.stable or not island.certified
            for dgu in (report["dgus"][name] for name in island.dgus):
                share = share_uncertified(dgu, topology.at, end)
                if island.certified:
                    assert share == 0 or any(w in " ".join(report["warnings"]) for w in PASSING)
                    assert end < END or dgu["certified"] or any(w in dgu["reason"] for w in PASSING)
                    seen.append(f"covered by {island.covered_by}")
                elif "saturates" not in island.reason:
                    assert share == pytest.approx(1)
                    assert end < END or dgu["reason"] == island.reason
                    seen.append("uncertified")
    last = foreseen.topologies[-1].islands
    if any(island.sampled and island.sampled.growth_rate > 2 for island in last):
        assert report["outcome"] != "at rest"
    return seen


def test_certified_grids_never_oscillate_or_trip_and_check_agrees_with_the_run(tmp_path):
    seen = Counter(case for seed in SEEDS for case in examine(tmp_path, seed))
    for case in ("certified throughout", "covered by passivity", "covered by link test"):
        assert seen[case] >= 5, seen
    assert min(seen[case] for case in ("uncertified", "oscillating", "tripped", "denied")) >= 1, (
        seen
    )

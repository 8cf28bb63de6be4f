"""Scenario files and their CSV tables: what is read, and what is said when it cannot be."""

import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from support import CLEAN, PAPER, dgu, eventful, line, paper, trio, write

from pnpgrid import lab
from pnpgrid.bus import limits
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.generated import TOPOLOGIES
from pnpgrid.lab.inputs.scenario.resolved import resolved_text
from pnpgrid.lab.inputs.scenario.scenario import bundled_names, load_scenario


def read(content, encoding="utf-8", name="s.toml"):
    Path(name).write_bytes(content.encode(encoding))
    return load_scenario("s.toml")


def problems(values):
    with pytest.raises(BadInputError) as caught:
        load_scenario(write(Path("s.toml"), values))
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PAPER, "utf-8-sig"),
        (PAPER.replace("\n", "\r\n"), "utf-16"),
        (PAPER.replace(" = ", "\xa0= "), "utf-16-be"),
        (PAPER.replace("\n", "\r"), "utf-8"),
        (PAPER.replace("uH", "µH"), "cp1252"),
        (re.sub(r"rt = (\S+)", r'Rt = "\1 Ω"', PAPER.replace("uH", "μH")), "utf-8"),
        (re.sub(r'"(\d)"', r"\1", PAPER), "utf-8"),
        (
            PAPER.replace("[[dgu]]", "[[DGU]]")
            .replace("max_age", "Max-Age")
            .replace('"plug"', '"Plug"'),
            "utf-8",
        ),
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it_is_the_same_scenario(text, encoding):
    assert read(text, encoding) == load_scenario("paper")


def test_all_problems_are_listed_with_their_places():
    values = paper(sigm=10)
    values["dgu"][2]["lt"] = "2.2 mF"
    values["dgu"][3].update(rt=-1, vreff=48)
    values["line"][3]["between"] = [2, 7]
    values["event"][1].update(at="20 s", load={"r": float("nan")})
    values["event"][2]["do"] = "unplugg"
    assert problems(values).splitlines() == [
        "s.toml has 8 problems:",
        '  dgu "3": lt = "2.2 mF" is a capacitance; lt is an inductance, such as "2.2 mH"',
        '  dgu "4": rt = -1 must not be negative',
        '  dgu "4": "vreff" is not a key here; did you mean "vref"?',
        '  line 4: there is no DGU "7" (the DGUs are 1 to 6)',
        '  event 2: at = "20 s" is after the end of the run, at 16 s',
        '  event 2, load: r = nan is not a finite number; r is a resistance, such as "0.2 ohm"',
        '  event 3: do = "unplugg" is unknown; did you mean "unplug"?',
        '  "sigm" is not a key here; did you mean "sigma"?',
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dgu": []}, "there is no DGU"),
        ({"dgu": [dgu(1), dgu(1)]}, 'the id "1" is used twice'),
        ({"dgu": [dgu(1, vdc=40)]}, "vdc (40 V) above vref (48 V)"),
        ({"dgu": [dgu("a\nb")]}, "printable text"),
        ({"dgu": [dgu(1, RT=1)]}, '"rt" is given twice'),
        ({"dgu": [dgu(1, gains=[1, 2])]}, "should be 3 numbers"),
        ({"dgu": [dgu(1, load=10)]}, "such as { r = 10 }"),
        ({"dgu": dgu(1)}, "[[dgu]]"),
        ({"max_age": "6 ms"}, "at least two periods, 8 ms"),
        ({"solver": "osqp"}, "the choices are scs, clarabel"),
        ({"line": [line(1, 1)]}, "to itself"),
        ({"bus": [{"id": "b", "c": "10 nF", "load": {"i": 10}}]}, "75 uF would keep it damped"),
        ({"event": [{"at": 1, "do": "open", "between": [1, 3]}]}, "no line between"),
        ({"event": [{"at": 1, "do": "kill", "dgu": 9}]}, 'no DGU "9"'),
        ({"event": [{"at": 1, "do": "vref", "dgu": 1}]}, "vref is missing"),
        ({"model": "switching", "switching_frequency": 1100}, "whole number"),
        ({"format": 2}, "newer format"),
        ({"duration": 1e7}, "out of range"),
        ({"duration": 1e6, "period": 1e-5}, "more than 1,000,000,000 periods"),
        ({"dgu": [{}] * (limits.MAX_DGUS + 1)}, "too many entries"),
    ],
)
def test_a_wrong_scenario_says_why(changes, words):
    assert words in problems(trio(**changes))


def test_an_implausible_magnitude_draws_a_warning():
    (warning,) = load_scenario(write(Path("s.toml"), trio(dgu=[dgu(1, lt=1.8)], line=[]))).warnings
    assert (
        warning == 'dgu "1": lt = 1.8 means 1.8 H, which is unusually large; for mH, write "1.8 mH"'
    )


def test_a_profile_outlasts_the_files_duration_if_the_run_does():
    values = trio(duration=1, dgu=[dgu(1, profile=[{"t": 1.5, "r": 2}])], line=[])
    run = lab.run(write(Path("s.toml"), values), clock="offline", duration=np.int64(3))
    assert run.report()["dgus"]["1"]["final_current"] == pytest.approx(24, abs=1e-3)


def test_a_table_past_the_limit_is_refused_and_not_cut(monkeypatch):
    monkeypatch.setattr(limits, "MAX_EVENTS", 5)
    Path("p.csv").write_text("t,r\ns,ohm\n# a\n# b\n" + "".join(f"{n},4\n" for n in range(6)))
    assert "too many entries" in problems(trio(dgu=[dgu(1, profile="p.csv")], line=[]))


def test_files_that_are_no_scenario(call):
    Path("huge.toml").write_bytes(b"#" * (limits.MAX_FILE + 1))
    Path("unit.toml").write_text("name = 'x'\nperiod = 4 ms\n")
    assert "limit of 16 MB" in call("run", "huge.toml", status=2).err
    assert "line 2" in call("run", "unit.toml", status=2).err
    assert "bundled scenarios are" in call("run", "papr", status=2).err


def test_the_problems_of_flags_and_file_come_together(call):
    scenario = write(Path("s.toml"), trio(period=-1))
    error = call(
        "run", scenario, "--clock", "ofline", "--speed", "0", "--broker", "http://x", status=2
    ).err
    for words in (
        "3 problems",
        'did you mean "offline"',
        "--speed",
        "mqtt://HOST:PORT",
        "period = -1",
    ):
        assert words in error
    assert 'did you mean "--clock"' in call("run", "--clok", "offline", status=2).err
    assert "--id is missing\n  --rt is missing" in call("agent", status=2).err


@pytest.mark.parametrize("name", [*bundled_names(), "rich"])
def test_a_resolved_scenario_reads_back_as_itself(name):
    if name == "rich":
        values = {**eventful(), "bus": [{"id": "b", "c": 1e-3, "profile": [{"t": 1, "p": 50}]}]}
        name = write(Path("rich.toml"), values)
    scenario = load_scenario(name)
    again = read(resolved_text(scenario))
    assert (again.experiment, again.agents) == (scenario.experiment, scenario.agents)


@pytest.mark.parametrize(
    ("topology", "lines"), list(zip(TOPOLOGIES, (16, 15, 24, None), strict=True))
)
def test_generated_grids_are_connected_scenarios(call, topology, lines):
    scenario = read(call("generate", topology, "--dgus", "16").out)
    network, reached = scenario.experiment.network, {"1"}
    for _ in network.dgus:
        reached.update(*(each.between for each in network.lines if reached & set(each.between)))
    assert (len(reached), scenario.warnings) == (16, ())
    assert len(network.lines) == lines if lines else 15 < len(network.lines) < 30


def from_sheet(text, encoding="utf-8"):
    Path("s.toml").write_text('dgu = "dgus.csv"\nline = "lines.csv"\n')
    Path("lines.csv").write_text("Lines\nFrom;To;R [mΩ];L [µH]\n1;2;50;2,1\n", encoding="utf-8")
    return read(text, encoding, "dgus.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (
            "Table 2: converters;;;;;\r\n\r\nDGU;Rt (Ω);Lt (mH);Ct (mF);Vref (V);Load (Ω);\r\n1;0,2;1,8;2,2;47,9;10;\r\n;;;;;;\r\n2;0,3;2;1,9;48;;\r\n",
            "utf-8-sig",
        ),
        (
            "ID\tR_t [ohm]\tL_t / µH\tct_mF\tV_ref\tR load\tNotes\n1.0\t0.2\t1800\t2.2\t47.9\t10\tnew\n2.0\t0.3\t2000\t1.9\t48\t-\n",
            "utf-16",
        ),
        (
            'sep=,\nid,rt,lt,ct,vref,load\n,ohm,mH,µF,V,ohm\n1,"0,2","1,8",2200,"47,9",10\n2,300 mohm,2,1900,48\n',
            "cp1252",
        ),
        (
            "id;rt;lt (mH);ct (mF);vref;load\n1;0,200;1,800;2,200;47,900;10,000\n2;0,300;2,000;1,900;48,000;\n",
            "utf-8",
        ),
    ],
    ids=range(5),
)
def test_a_table_as_people_save_it_is_the_same_grid(text, encoding):
    network = from_sheet(text, encoding).experiment.network
    assert [(d.id, *astuple(d.hardware)[:3], d.vref, d.load.r) for d in network.dgus] == [
        ("1", 0.2, 0.0018, 0.0022, 47.9, 10),
        ("2", 0.3, 0.002, 0.0019, 48, None),
    ]
    assert [(each.between, each.r, each.l) for each in network.lines] == [
        (("1", "2"), 0.05, 2.1e-6)
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "id;rt;lt (uH);ct;vref\n1;0,2;1.800;0,002;48\n",
            'dgus.csv row 2: lt = "1.800" is ambiguous',
        ),
        ("id,rt,lt,ct,vref\n1,0,2,0,002,0,002,48\n", "decimal commas need semicolons"),
        (CLEAN.replace("lt,", "lt (mF),"), "not that of an inductance"),
        (CLEAN.replace("vref", "vrf"), 'the column "vrf" is unknown; did you mean "vref"?'),
        (CLEAN.replace("load_r", "Rt"), "two columns mean the same"),
        (CLEAN.replace("0.3", ""), "dgus.csv row 3: rt is missing"),
        (CLEAN + "Total,0.5,0.0038,0.0041,95.9,10\n", "looks like a summary row"),
        ("rt,id,lt,ct,vref\n#DIV/0!,1,0.002,0.002,48\n", 'rt = "#DIV/0!" is not a number'),
        ("1,0.2,0.0018\n", "no header row"),
        ("PK\x03\x04", "save it as .xlsx or CSV"),
    ],
)
def test_a_wrong_or_ambiguous_table_names_the_cause(text, words):
    with pytest.raises(BadInputError, match=re.escape(words)):
        from_sheet(text)


@pytest.mark.parametrize("ends", ["xy", "yx"])
def test_the_unknown_ends_of_a_line_are_named_in_their_order(ends):
    with pytest.raises(lab.BadInputError, match=f'(?s)no DGU "{ends[0]}".*no DGU "{ends[1]}"'):
        lab.scenario(trio(line=[{"between": list(ends), "r": 0.1}]))

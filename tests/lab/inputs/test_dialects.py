"""Known profiles and tables, written in many dialects. Each is read rightly, or refused."""

import csv
import io
import random
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import openpyxl
import pytest
from support import dgu, trio
from support.profiles import steps, with_profile

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.scenario import from_values

SEEDS = range(400)
TIME_FORMATS = [  # each with its dayfirst, if it needs one
    ("%Y-%m-%d %H:%M:%S", None),
    ("%Y-%m-%dT%H:%M:%S.%fZ", None),
    ("%Y-%m-%dT%H:%M:%S+05:30", None),
    ("%Y/%m/%d %H:%M", None),
    ("%Y%m%d:%H%M", None),
    ("%d %b %Y %H:%M", None),
    ("%B %d, %Y %I:%M %p", None),
    ("%d.%m.%Y %H:%M", True),
    ("%d/%m/%y %H:%M:%S", True),
    ("%m/%d/%Y %I:%M:%S %p", False),
]
PREAMBLES = [
    ["Export of the roof"],
    ["Serial", "21004711"],
    ["Exported", "2024-07-01 08:00"],
    ["Date", "2024-07-01"],
    ["Interval", "15", "min"],
    ["# made by a logger"],
    [],
]
ENDINGS = [[], ["Total", "", "1234"], ["Values are means over the interval"], ["# end"]]
# What is truly open in a file, and so may be refused.
OPEN_QUESTIONS = "day-first or month-first|may mark decimals or thousands"


def number(rng, value, decimal_mark):
    text = f"{value:f}"
    if rng.random() < 0.1:
        text = f"{value:E}"
    return text.replace(".", decimal_mark)


def save(rng, rows, decimal_mark):
    """Write rows as some program would, and return the file's name."""
    if rng.random() < 0.15:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([float(x) if isinstance(x, Decimal) else x for x in row])
        book.save("t.xlsx")
        return "t.xlsx"
    width = max(map(len, rows)) if rng.random() < 0.3 else 0  # as a spreadsheet pads its rows
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
    )
    for row in rows:
        cells = [number(rng, x, decimal_mark) if isinstance(x, Decimal) else x for x in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    Path("t.csv").write_bytes(text.getvalue().encode(encoding))
    return "t.csv"


def time_cells(rng, times, keys):
    """The headings of the time, and its cells in each row."""
    style = rng.choice(["one", "one", "two", "parts", "unix", "interval"])
    if style == "parts":
        return ["Year", "Month", "Day", "Hour", "Minute"], [t.timetuple()[:5] for t in times]
    if style == "unix":
        zeros = rng.choice(["", "000"])
        return ["timestamp"], [[f"{t.timestamp():.0f}{zeros}"] for t in times]
    pattern, dayfirst = rng.choice(TIME_FORMATS)
    if dayfirst is not None and rng.random() < 0.7:
        keys["dayfirst"] = dayfirst
    if style == "two" and pattern.count(" %") == 1:
        headings = rng.choice([["Date", "Time"], ["Datum", "Uhrzeit"]])
        return headings, [t.strftime(pattern).split(" ", 1) for t in times]
    if style == "interval":
        step = times[1] - times[0]
        return ["End", "Start"], [
            [(t + step).strftime(pattern), t.strftime(pattern)] for t in times
        ]
    heading = rng.choice(["time", "Timestamp", "Date/Time", "Zeitstempel", "last_changed"])
    return [heading], [[t.strftime(pattern)] for t in times]


def a_log(rng):
    """The key `profile` for a new file, and the steps that the file holds."""
    minutes = rng.choice([15, 30, 60, 360])
    start = datetime.fromisoformat("2024-01-01T00:00Z") + timedelta(hours=rng.randrange(8760))
    watts = [4 * rng.randrange(1, 900) for _ in range(rng.randint(2, 8))]
    expected = [(60 * minutes * k, power) for k, power in enumerate(watts)]
    keys, values = {"column": "Load"}, list(map(Decimal, watts))
    if energy := rng.choice([None, None, "interval", "meter"]):
        keys["energy"] = energy
        values = [value * minutes / 60 for value in values]
    if energy == "meter":
        values = [sum(values[:k], Decimal(8_000_000)) for k in range(len(values) + 1)]
    prefix, size = rng.choice([("", 1), ("k", 1000)])
    unit, values = f"{prefix}W{'h' if energy else ''}", [value / size for value in values]
    times = [start + timedelta(minutes=minutes * k) for k in range(len(values))]
    headings, cells = time_cells(rng, times, keys)
    blanks = [""] * len(headings)

    heading = rng.choice([f"Load ({unit})", f"Load [{unit}]", f"Load in {unit}", "Load"])
    header, ending = [[*headings, "Voltage", heading]], [rng.choice(ENDINGS)]
    if heading == "Load":
        place = rng.choice(["row", "legend", "key"])
        if place == "row":
            header.append([*blanks, "V", unit])
        elif place == "legend":
            ending += [[], [f"Load: what the house draws ({unit})"]]
        else:
            keys["unit"] = unit
    if rng.random() < 0.2:
        header.insert(0, [*blanks, "Meter 1", "Meter 1"])
    rows = [[*time, Decimal("230.5"), value] for time, value in zip(cells, values, strict=True)]
    if rng.random() < 0.2:
        keys["where"] = {"device": "house"}
        header = [[*row, "device" if headings[0] in row else ""] for row in header]
        other = [[*row[:-1], Decimal(7), "oven"] for row in rows]
        rows = [[*row, "house"] for row in rows]
        rows = [row for pair in zip(other, rows, strict=True) for row in pair]
    if rng.random() < 0.15:
        rows.reverse()
    preamble = rng.choices(PREAMBLES, k=rng.choice([0, 0, 1, 3, 40]))
    keys["file"] = save(rng, [*preamble, *header, *rows, *ending], rng.choice(".,"))
    return keys, expected


def a_table_of_lines(rng):
    """The name of a new file, and the resistance and inductance of its lines."""
    lines = [
        (Decimal(rng.randrange(10, 900)) / 1000, Decimal(rng.randrange(1, 99)) / 10**6)
        for _ in "ab"
    ]
    r_unit, r_size = rng.choice([("ohm", 1), ("mohm", 1000), ("OHM", 1), ("Ohms", 1)])
    l_unit, l_size = rng.choice(
        [("H", 1), ("mH", 1000), ("MH", 1000), ("µH", 10**6), ("UH", 10**6)]
    )
    ends = rng.choice([["from", "to"], ["From bus", "To bus"], ["FROM_NODE", "TO_NODE"]])
    header = rng.choice(
        [
            [[*ends, f"R ({r_unit})", f"L ({l_unit})"]],
            [[*ends, f"r_{r_unit}", f"Inductance [{l_unit}]"]],
            [[*ends, "R", "L"], ["", "", r_unit, l_unit]],
        ]
    )
    rows = [[k, k + 1, r * r_size, l * l_size] for k, (r, l) in enumerate(lines, 1)]
    preamble = rng.choices(PREAMBLES, k=rng.choice([0, 1, 40]))
    return save(rng, [*preamble, *header, *rows], rng.choice(".,")), [
        float(x) for pair in lines for x in pair
    ]


def outcomes(check):
    """Run `check` for each seed. Return how many files were refused for an open question."""
    refused = 0
    for seed in SEEDS:
        try:
            check(random.Random(seed))
        except (lab.BadInputError, AssertionError) as error:
            error.add_note(f"seed {seed}")
            if not any(words in str(error) for words in OPEN_QUESTIONS.split("|")):
                raise
            refused += 1
    return refused


def test_a_profile_in_any_dialect():
    def check(rng):
        profile, expected = a_log(rng)
        assert steps(with_profile(profile)) == expected

    assert outcomes(check) < len(SEEDS) / 10


def test_a_table_in_any_dialect():
    def check(rng):
        file, expected = a_table_of_lines(rng)
        network = from_values(trio(dgu=[dgu(k) for k in (1, 2, 3)], line=file)).experiment.network
        assert [x for wire in network.lines for x in (wire.r, wire.l)] == pytest.approx(expected)

    assert outcomes(check) < len(SEEDS) / 10

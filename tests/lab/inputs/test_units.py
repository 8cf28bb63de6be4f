"""Quantities as people write them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pnpgrid.lab.inputs.values.units import EXAMPLES, QuantityError, parse_quantity


@pytest.mark.parametrize(
    ("kind", "value", "spellings"),
    [
        (
            "inductance",
            0.0018,
            [
                "1.8 mH",
                "1.8mh",
                "1,8 mH",
                "1800 uH",
                "1800 µH",
                "1800 μH",
                "1.8m",
                "1.8e-3",
                " 1.8\u00a0mH ",
                "1 800 uH",
                "1.8E-03 H",
            ],
        ),
        (
            "resistance",
            0.05,
            ["0.05", ".05 Ω", "0.05 \u2126", "50 mohm", "50 mOhms", "0,050 ohm", "+50mΩ"],
        ),
        ("resistance", 2e6, ["2 MΩ", "2000 kohm", "2,000,000", "2.000.000,0", "2'000'000"]),
        ("time", 120.0, ["2 min", "120 s", "120000 ms", "120 seconds"]),
        ("frequency", 1e4, ["10 kHz", "10 KHZ"]),
        ("number", 0.05, ["5 %", "5%"]),
        ("voltage", -48.0, ["-48 V", "−48 v"]),
    ],
)
def test_spellings_give_the_very_same_number(kind, value, spellings):
    assert [parse_quantity(text, kind) for text in spellings] == [value] * len(spellings)


@pytest.mark.parametrize(
    ("value", "kind", "words"),
    [
        ("2.2 mF", "inductance", "is a capacitance"),
        ("1.8 MH", "inductance", "M means mega"),
        ("5m", "time", "unknown unit"),
        ("1,800 uH", "inductance", "write 1800 or 1,8000"),
        ("0.2 ?", "resistance", "lost a symbol"),
        ("1.2.3", "number", "not a number"),
        ("nan", "number", "not a number"),
        (float("nan"), "number", "not a finite"),
        ("1e999", "number", "not a finite"),
        (True, "number", "not a number"),
        ([1], "number", "not a number"),
    ],
)
def test_refusals_name_the_cause(value, kind, words):
    with pytest.raises(QuantityError, match=words):
        parse_quantity(value, kind)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_survives_being_written_as_a_flag(number):
    assert parse_quantity(repr(number), "number") == number


@given(st.text() | st.text("0123456789.,eE+- 'mµkΩHFs%"), st.sampled_from(sorted(EXAMPLES)))
def test_any_text_is_a_finite_number_or_a_clear_error(text, kind):
    try:
        assert abs(parse_quantity(text, kind)) < float("inf")
    except QuantityError as error:
        assert str(error).startswith(("is ", "has "))  # noqa: PT017

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eih_agent import InputError
from eih_agent.settings.quantities import parse_quantity

RIGHT = {
    "Hz": {"500 kHz": 5e5, "0.1MHz": 1e5, " 5.8 ghz ": 5.8e9, "15\xa0KHz": 15e3, "1e3": 1e3, 7: 7},
    "bits": {"10 MB": 8e7, "10 Mb": 1e7, "1 KiB": 8192, "2 kbytes": 16e3, "inf": math.inf},
    "bit/s": {"0.5 Mbps": 5e5, "1 MBps": 8e6, "1 MB/s": 8e6, "500 kbit/s": 5e5, "2 mbps": 2e6},
    "cycles/s": {"5 GHz": 5e9, "2 Gcycles/s": 2e9},
    "cycles/bit": {"800 cycles/byte": 100},
    "s": {"250 ms": 0.25, "1.5 min": 90, "2 h": 7200, "5 µs": 5e-6},
    "m": {"1.2 km": 1200, "100 ft": 30.48},
    "dBm": {"−114 dBm": -114},
    "": {"5 %": 0.05, ".5": 0.5},
}


@pytest.mark.parametrize("unit", RIGHT)
def test_values_are_exact(unit):
    assert {value: parse_quantity(value, unit) for value in RIGHT[unit]} == RIGHT[unit]


@pytest.mark.parametrize(
    ("value", "unit", "message"),
    [
        ("10 mb", "bits", "b is a bit, B a byte"),
        ("10 MB", "bit/s", 'such as "2 Mbit/s"'),
        ("5 MS", "s", "not '5 MS'"),
        ("5 M", "m", "not '5 M'"),
        ("0,5 MHz", "Hz", "decimal point"),
        ("30 dBm", "dB", "a number in dB"),
        ("", "Hz", "not ''"),
        (True, "Hz", "not true"),
        (math.nan, "Hz", "not nan"),
        pytest.param(10**400, "Hz", "too large", id="huge"),
    ],
)
def test_a_wrong_or_ambiguous_value_is_told_what_would_be_right(value, unit, message):
    with pytest.raises(InputError, match=message):
        parse_quantity(value, unit)


@given(st.text("0123456789.e-+ kMBbHzs%/,inf", max_size=12), st.sampled_from(list(RIGHT)))
def test_any_text_is_a_number_or_an_input_error(text, unit):
    try:
        number = parse_quantity(text, unit)
    except InputError as error:
        assert repr(text) in str(error)
    else:
        assert not math.isnan(number)

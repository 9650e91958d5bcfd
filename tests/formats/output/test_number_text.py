import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.output.number_text import FLAG_BYTES, FLAG_NAMES, NUMBER_BYTES, put_cells
from ptrstream.model import Flag


def cells(values, flags=None):
    values = np.array([values], dtype=np.float32)
    room = values.size * (1 + (NUMBER_BYTES if flags is None else FLAG_BYTES))
    out = np.full(room + 64, 0xAA, dtype=np.uint8)
    bits = np.array(flags or [0] * values.size, dtype=np.uint32)
    length = put_cells(out, values, bits, -1 if flags is None else 0, *FLAG_NAMES)
    assert (out[room:] == 0xAA).all(), "wrote past the stated room"
    return out[:length].tobytes().decode().split(",")[1:]


def as_printf(values):
    return [f"{value + 0.0:.7g}" if np.isfinite(value) else "" for value in values.tolist()]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (-0.0, "0"),
        (100, "100"),
        (-0.1, "-0.1"),
        (9_999_999, "9999999"),
        (1e7, "1e+07"),
        (0.0001, "0.0001"),
        (-0.0001234567, "-0.0001234567"),
        (-1.234567e-5, "-1.234567e-05"),
        (np.nan, ""),
        (-np.inf, ""),
    ],
)
def test_known_spellings(value, text):
    assert cells([value]) == [text]


def test_any_bit_pattern_is_written_as_printf_does():
    values = np.random.default_rng(1).integers(0, 2**32, 50_000, dtype=np.uint32).view(np.float32)
    assert cells(values) == as_printf(values)


def test_both_sides_of_every_power_of_ten():
    powers = np.array([float(f"1e{power}") for power in range(-44, 39)], dtype=np.float32)
    values = np.concatenate([np.nextafter(powers, np.float32(0)), powers, np.nextafter(powers, powers * 2)])
    assert cells(values) == as_printf(values)


@given(st.floats(width=32))
def test_special_values(value):
    assert cells([value]) == as_printf(np.array([value], dtype=np.float32))


@given(st.sets(st.sampled_from(list(Flag))) | st.just(set(Flag)))
def test_flags_are_named_as_the_model_names_them(flags):
    assert cells([0], [sum(flags)]) == [Flag(sum(flags)).text]

"""Per-ion values as text, in compiled loops that CSV and line protocol share digit for digit.

The kernels stay in one file because numba's cache does not notice a change in a callee's file.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import kernel
from ptrstream.model import Flag, FlagBits, Ints, Singles

Bytes = NDArray[np.uint8]

_DIGITS = 7
NUMBER_BYTES = len("-0.0001234567") + 8
"""Room for the longest number, and for the scratch bytes that are written past its end."""

_OFFSET = 64
_POWERS = np.array([float(f"1e{power}") for power in range(-_OFFSET, _OFFSET)])
_ZERO, _POINT, _MINUS, _PLUS, _E, _COMMA, _SEMICOLON, _QUOTE = b'0.-+e,;"'
_ZERO_POINT_ZEROS = int.from_bytes(b"0.000", "little")
_GROUPS = np.arange(10_000, dtype=np.int32)
_FOUR_DIGITS = np.asarray(sum((_ZERO + _GROUPS // 10 ** (3 - n) % 10) << (8 * n) for n in range(4)))
_END_ZEROS = np.asarray(sum(_GROUPS % 10**n == 0 for n in range(1, 5)), dtype=np.int8)


class Texts(NamedTuple):
    """Byte strings as a kernel can read them: number `i` is ``data[edges[i]:edges[i + 1]]``."""

    data: Bytes
    edges: Ints

    @classmethod
    def of(cls, texts: Iterable[bytes]) -> "Texts":
        parts = list(texts)
        edges = np.array([0, *accumulate(map(len, parts))], dtype=np.int64)
        return cls(np.frombuffer(b"".join(parts), dtype=np.uint8), edges)


FLAG_NAMES = Texts.of(Flag(1 << bit).text.encode() for bit in range(max(Flag).bit_length()))
FLAG_BYTES = len(FLAG_NAMES.data) + len(FLAG_NAMES.edges)
"""The longest list of flags."""


@kernel
def _put_eight(out: Bytes, at: int, characters: int) -> None:
    # Unsigned positions spare the check for negative ones, so that this becomes a single store.
    for place in range(8):
        out[np.uint64(at) + np.uint64(place)] = (characters >> (8 * place)) & 0xFF


@kernel
def _round(single: np.float32) -> tuple[int, int]:
    """The first seven digits of a finite value, and the decimal exponent of the first."""
    value = abs(np.float64(single))
    # 1233 / 4096 is log10(2), so this is the decimal exponent or one less.
    exponent = int((((np.float64(value).view(np.int64) >> 52) - 1023) * 1233) >> 12) if value else 0
    exponent += int(value >= _POWERS[_OFFSET + exponent + 1])
    digits = int(np.rint(value * _POWERS[_OFFSET + _DIGITS - 1 - exponent]))
    return (digits, exponent) if digits < 10**_DIGITS else (10 ** (_DIGITS - 1), exponent + 1)


@kernel
def _spell(negative: bool, digits: int, exponent: int) -> tuple[int, int, int]:
    """A number as ``%.7g`` writes it, in three pieces: sign and leading zeros, digits, exponent.

    A piece is up to eight characters in one integer, the first one lowest. The top three bytes of the
    last piece hold the three lengths. Loops over digits would mispredict their branches.
    """
    high = np.uint32(np.uint32(digits) // np.uint32(10_000))
    low = np.uint32(digits - high * np.uint32(10_000))
    body = (int(_FOUR_DIGITS[high]) >> 8) | (int(_FOUR_DIGITS[low]) << 24)
    body_length = _DIGITS - int(_END_ZEROS[low]) - int(low == 0) * int(_END_ZEROS[high])

    plain = (exponent >= -4) & (exponent < _DIGITS)
    whole = exponent + 1 if plain else 1
    head = (_ZERO_POINT_ZEROS << 8) | _MINUS if negative else _ZERO_POINT_ZEROS
    head_length = int(negative) + (0 if whole > 0 else 2 - whole)
    if whole > 0:
        before_point = (1 << (8 * whole)) - 1
        body = (body & before_point) | (_POINT << (8 * whole)) | ((body & ~before_point) << 8)
        body_length = body_length + 1 if body_length > whole else whole
    tail = _E | ((_MINUS if exponent < 0 else _PLUS) << 8) | (int(_FOUR_DIGITS[abs(exponent)]) & ~0xFFFF)
    return head, body, tail | (head_length << 40) | (body_length << 48) | ((0 if plain else 4) << 56)


@kernel
def _spell_all(values: Singles) -> Ints:
    """The pieces of every value; all 0 where it is unknown. Two short passes run faster than one."""
    pieces = np.zeros((values.shape[1], values.shape[0], 3), dtype=np.int64)
    for row in range(values.shape[0]):
        for ion in range(values.shape[1]):
            if np.isfinite(values[row, ion]):
                pieces[ion, row, 0], pieces[ion, row, 1] = _round(values[row, ion])
        for ion in range(values.shape[1]):
            if np.isfinite(values[row, ion]):
                spelt = _spell(values[row, ion] < 0.0, pieces[ion, row, 0], pieces[ion, row, 1])
                pieces[ion, row, 0], pieces[ion, row, 1], pieces[ion, row, 2] = spelt
    return pieces


@kernel
def _put_number(out: Bytes, at: int, head: int, body: int, tail: int) -> int:
    _put_eight(out, at, head)
    at += (tail >> 40) & 0xFF
    _put_eight(out, at, body)
    at += (tail >> 48) & 0xFF
    _put_eight(out, at, tail)
    return at + (tail >> 56)


@kernel
def _put_text(out: Bytes, at: int, data: Bytes, edges: Ints, which: int) -> int:
    for place in range(edges[which], edges[which + 1]):
        out[at] = data[place]
        at += 1
    return at


@kernel
def _put_flags(out: Bytes, at: int, bits: int, names: Bytes, edges: Ints) -> int:
    start = at
    for bit in range(len(edges) - 1):
        if (bits >> bit) & 1:
            if at > start:
                out[at] = _SEMICOLON
                at += 1
            at = _put_text(out, at, names, edges, bit)
    return at


@kernel
def put_cells(
    out: Bytes, values: Singles, flags: FlagBits, flags_row: int, flag_names: Bytes, flag_edges: Ints
) -> int:
    """Write ``,cell`` for each ion (column) and row of `values`, and return the length.

    Row `flags_row`, if there is one, stands for the ion's flags. Unknown values are empty.
    """
    pieces = _spell_all(values)
    at = 0
    for ion in range(values.shape[1]):
        for row in range(values.shape[0]):
            out[at] = _COMMA
            at += 1
            if row == flags_row:
                if flags[ion]:
                    at = _put_flags(out, at, flags[ion], flag_names, flag_edges)
            else:
                at = _put_number(out, at, pieces[ion, row, 0], pieces[ion, row, 1], pieces[ion, row, 2])
    return at


@kernel
def put_lines(
    out: Bytes,
    values: Singles,
    flags: FlagBits,
    prefixes: Bytes,
    prefix_edges: Ints,
    words: Bytes,
    word_edges: Ints,
    flag_names: Bytes,
    flag_edges: Ints,
) -> int:
    """Write a line for each ion that has a known value or a flag, and return the length.

    `words` holds ``key=`` for each row of `values`, then ``key="`` for the flags, then the line's end.
    """
    pieces = _spell_all(values)
    at = 0
    rows = values.shape[0]
    for ion in range(values.shape[1]):
        start = at
        at = _put_text(out, at, prefixes, prefix_edges, ion)
        first_field = at
        for row in range(rows):
            if np.isfinite(values[row, ion]):
                at = _put_text(out, at, words, word_edges, row)
                at = _put_number(out, at, pieces[ion, row, 0], pieces[ion, row, 1], pieces[ion, row, 2])
                out[at] = _COMMA
                at += 1
        if flags[ion]:
            at = _put_text(out, at, words, word_edges, rows)
            at = _put_flags(out, at, flags[ion], flag_names, flag_edges)
            out[at] = _QUOTE
            out[at + 1] = _COMMA
            at += 2
        # The line's end takes the place of the last comma.
        at = start if at == first_field else _put_text(out, at - 1, words, word_edges, rows + 1)
    return at

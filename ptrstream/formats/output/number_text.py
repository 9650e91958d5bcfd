"""Write the values of all ions as text, in compiled loops that CSV and line protocol share.

Each number comes out as ``f"{value:.7g}"`` would write it, only much faster.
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
"""For each number below 10,000, its four digits as characters in one integer, the first one lowest."""
_END_ZEROS = np.asarray(sum(_GROUPS % 10**n == 0 for n in range(1, 5)), dtype=np.int8)
"""For each number below 10,000, how many of its four digits are trailing zeros."""


class Texts(NamedTuple):
    """Byte strings as a kernel can read them: number `i` is ``data[edges[i]:edges[i + 1]]``."""

    data: Bytes
    edges: Ints

    @classmethod
    def of(cls, texts: Iterable[bytes]) -> Texts:
        """Join byte strings into one `Texts`."""
        parts = list(texts)
        edges = np.array([0, *accumulate(map(len, parts))], dtype=np.int64)
        return cls(np.frombuffer(b"".join(parts), dtype=np.uint8), edges)


FLAG_NAMES = Texts.of(Flag(1 << bit).text.encode() for bit in range(max(Flag).bit_length()))
FLAG_BYTES = len(FLAG_NAMES.data) + len(FLAG_NAMES.edges)
"""The length of the longest list of flags."""


@kernel
def _put_eight(out: Bytes, at: int, characters: int) -> None:
    # Unsigned positions spare the check for negative ones, so that this becomes a single store.
    for place in range(8):
        out[np.uint64(at) + np.uint64(place)] = (characters >> (8 * place)) & 0xFF


@kernel
def _round_to_digits(single: np.float32) -> tuple[int, int]:
    """Return the first seven digits of a finite value, and the decimal exponent of the first digit."""
    value = abs(np.float64(single))
    # 1233 / 4096 is log10(2), so this is the decimal exponent or one less.
    exponent = int((((np.float64(value).view(np.int64) >> 52) - 1023) * 1233) >> 12) if value else 0
    exponent += int(value >= _POWERS[_OFFSET + exponent + 1])
    digits = int(np.rint(value * _POWERS[_OFFSET + _DIGITS - 1 - exponent]))
    return (digits, exponent) if digits < 10**_DIGITS else (10 ** (_DIGITS - 1), exponent + 1)


@kernel
def _number_pieces(negative: bool, digits: int, exponent: int) -> tuple[int, int, int]:
    """Return the text of a number in three pieces: sign and leading zeros, digits, and exponent.

    A piece is up to eight characters in one integer, the first one lowest. The top three bytes of the last
    piece hold the three lengths. This is faster than a loop over digits, whose length the processor cannot
    predict.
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
def _all_pieces(values: Singles) -> Ints:
    """Return the pieces of all values, with shape (ions, rows, 3). They are 0 for an unknown value.

    Two short loops run faster here than one long loop.
    """
    pieces = np.zeros((values.shape[1], values.shape[0], 3), dtype=np.int64)
    for row in range(values.shape[0]):
        for ion in range(values.shape[1]):
            if np.isfinite(values[row, ion]):
                pieces[ion, row, 0], pieces[ion, row, 1] = _round_to_digits(values[row, ion])
        for ion in range(values.shape[1]):
            if np.isfinite(values[row, ion]):
                three = _number_pieces(values[row, ion] < 0.0, pieces[ion, row, 0], pieces[ion, row, 1])
                pieces[ion, row, 0], pieces[ion, row, 1], pieces[ion, row, 2] = three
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
    """Write ``,cell`` into `out` for each ion and each row of `values`, and return the length.

    Args:
        values: (rows, ions) Unknown values give empty cells.
        flags: (ions,) The flag bits of each ion.
        flags_row: The row whose cells hold the flags in place of numbers, or -1.
        flag_names, flag_edges: `FLAG_NAMES`.
    """
    pieces = _all_pieces(values)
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
    """Write a line into `out` for each ion that has a known value or a flag, and return the length.

    Args:
        values: (rows, ions) Unknown values are left out.
        flags: (ions,) The flag bits of each ion.
        prefixes, prefix_edges: A `Texts` with the start of each ion's line.
        words, word_edges: A `Texts` with ``key=`` for each row, then ``key="`` for the flags, then the line's
            end.
        flag_names, flag_edges: `FLAG_NAMES`.
    """
    pieces = _all_pieces(values)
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

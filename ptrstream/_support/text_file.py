"""Reads small files that people edit, within a size limit and in whatever encoding they were saved."""

import codecs
import locale
import re
import sys
from pathlib import Path

from ptrstream.model import ConfigError

GARBLED = "\ufffd"
"""Replaces text that could not be decoded. It is harmless in a comment, but refused in a name or a
setting."""
GARBLED_HINT = "holds text in an unknown encoding; save the file as UTF-8"

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """Return the contents of a file. Raises `ConfigError` if it cannot be read or is too large."""
    limit = limit_mb * 1_000_000
    try:
        if path.is_dir():
            raise ConfigError(f"{path}: is a folder, not a file")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise ConfigError(f"{path}: no such file") from None
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"{path}: is larger than the limit of {limit_mb} MB")
    return data


def decode(data: bytes, path: Path) -> str:
    """Return the text of a file, with a newline for every kind of line ending. `path` is for messages."""
    encoding = unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ConfigError(f"{path}: byte {error.start} is not valid {encoding.upper()}") from None
        text = _from_code_page(data)
    # DOS tools end a file with Ctrl-Z, and joined files carry a byte-order mark in the middle.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ConfigError(f"{path}: is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def unicode_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that the first bytes of `data` show, if they show one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte that goes with every ASCII character.
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes) -> str:
    """Decode text that is not Unicode. The likeliest code page is that of the Windows that reads it."""
    encoding = locale.getencoding() if sys.platform == "win32" else "cp1252"
    text = data.decode(encoding, errors="replace")
    if encoding != "cp1252":
        return text
    return re.sub(r"[^\x00-\x7f]+", lambda run: run[0] if _looks_western(run[0]) else GARBLED, text)


def _looks_western(run: str) -> bool:
    """Return False for a run of accents and symbols, which is what cp1252 makes of other scripts."""
    return (len(run) == 1 or (len(run) == 2 and run.isalpha())) and not {"\u0192", "\u201a"} & set(run)

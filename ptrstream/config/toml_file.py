"""Reads a TOML file into a pydantic model. An error is one line that says what is wrong, and where."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from ptrstream._support.text_file import GARBLED, GARBLED_HINT, decode, read_bytes
from ptrstream.config.explain import KeyPath, dotted, explain
from ptrstream.model import ConfigError

MAX_CONFIG_MB = 1
MAX_LINE_LENGTH = 20_000


_PATH_VALUE = re.compile(r'(\b(?:path|list|[a-z]+_file)[ \t]*=[ \t]*)"([^"\n]*)"')
_DECIMAL_COMMA = re.compile(r"^([ \t]*[\w.-]+[ \t]*=[ \t]*)(-?[0-9]+,[0-9]+)(?=[ \t]*(#.*)?$)", re.MULTILINE)
_HEADER = re.compile(r"\s*(\[\[?)([\w\s.\"'-]+)\]\]?\s*(#.*)?")
_KEY = re.compile(r"([\w\s.\"'-]+)=")


def read_toml[Model: BaseModel](path: Path, model: type[Model]) -> Model:
    """Read a file into `model`, whose validators find the file's folder in ``context["folder"]``."""
    text = decode(read_bytes(path, MAX_CONFIG_MB), path)
    data = _parse(text, path)
    try:
        for key_path, problem in _damaged_text(data, ()):
            raise ConfigError(_message(path, text, key_path, problem))
        return model.model_validate(data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise ConfigError(_message(path, text, *explain(error, model, data))) from None
    except RecursionError:
        raise ConfigError(f"{path}: is nested too deeply") from None


def _parse(text: str, path: Path) -> dict[str, Any]:
    """Parse TOML, after mending what people often type: Windows paths and decimal commas."""
    for number, line in enumerate(text.split("\n"), 1):
        # tomllib takes quadratic time and memory over the parts of a dotted key.
        key = line.partition("=")[0].lstrip(" \t[")
        if len(line) > MAX_LINE_LENGTH or re.match(r"(?:[\w\"' \t-]+\.){50}", key):
            raise ConfigError(f"{path}, line {number}: is too long")
    # Text pasted from a web page is indented with no-break spaces.
    text = re.sub(r"^[^\"'\n]+", lambda start: start[0].replace("\xa0", " "), text, flags=re.MULTILINE)
    text = _PATH_VALUE.sub(_literal_backslashes, text)
    text = _DECIMAL_COMMA.sub(r'\1"\2"', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, position = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        found = re.match(r"line (\d+)", position)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        hint = _syntax_hint(cause, lines[number - 1])
        raise ConfigError(f"{path}, line {number}: not valid TOML: {hint}") from None
    except RecursionError, ValueError:
        raise ConfigError(f"{path}: is nested too deeply, or holds a number that is too long") from None


def _literal_backslashes(match: re.Match[str]) -> str:
    r"""Keep ``"C:\new\raw"`` as typed: TOML would read a newline and a carriage return."""
    escaped = "\\" not in re.sub(r"\\\\|\\u(?!00[0-7])[0-9a-fA-F]{4}", "", match[2])
    return match[0] if escaped else match[1] + '"' + match[2].replace("\\", "\\\\") + '"'


def _syntax_hint(cause: str, line: str) -> str:
    """Say how to mend a line. The line itself is never quoted, because it may hold a secret."""
    if GARBLED in line:
        return GARBLED_HINT
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line.partition("#")[0]):
        return 'use straight quotes ("), not typographic ones'
    if "\\" in line:
        return "put text with backslashes in 'single quotes'"
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        return "this key or section is given twice"
    if cause.startswith(("Invalid value", "Expected newline")):
        return (
            'text needs "quotes", a number takes a decimal point and no unit, and each key has its own line'
        )
    return cause[:1].lower() + cause[1:]


def _damaged_text(value: object, key_path: KeyPath) -> Iterator[tuple[KeyPath, str]]:
    if isinstance(value, str):
        if GARBLED in value:
            yield key_path, GARBLED_HINT
        if re.search(r"[\x00-\x1f\x7f]", value):
            yield key_path, "holds a control character; put text with backslashes in 'single quotes'"
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _damaged_text(item, (*key_path, key))


def _message(path: Path, text: str, key_path: KeyPath, problem: str) -> str:
    line = _line_of(text, key_path)
    where = f"{path}, line {line}" if line else str(path)
    return f"{where}: {dotted(key_path)}: {problem}" if key_path else f"{where}: {problem}"


def _line_of(text: str, key_path: KeyPath) -> int | None:
    """Return the first line that sets `key_path`, or the longest part of it. tomllib keeps no positions."""
    best, best_depth = None, 0
    table: KeyPath = ()
    arrays: dict[KeyPath, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.fullmatch(line):
            table = ()
            *parents, last = _parts(header[2])
            for part in parents:
                table += (part,)
                table += (arrays[table],) if table in arrays else ()
            table += (last,)
            if header[1] == "[[":
                arrays[table] = arrays.get(table, -1) + 1
                table += (arrays[table],)
            here = table
        elif key := _KEY.match(line):
            here = table + _parts(key[1])
        else:
            continue
        depth = max(n for n in range(len(key_path) + 1) if here[:n] == key_path[:n] and n <= len(here))
        if depth > best_depth:
            best, best_depth = number, depth
    return best


def _parts(key: str) -> tuple[str, ...]:
    return tuple(part.strip().strip("\"'") for part in key.split("."))

"""Write the tables of docs/reference/configuration.md from the models in ptrstream/config. Run `make docs`.

The text above the marker in that page is written by hand. All below it comes from the models:

- A section's introduction is the docstring of its class. A path such as docs/guide/alarms.md becomes a link.
- A key's meaning is the docstring on the line below the key.
- Its default and its allowed values come from the code, and its unit from the end of its name. Where that is
  not enough, end the docstring with any of "Values: ...", "Unit: ..." and "Default: ...".
- What a change restarts comes from the `Affects` of the section in `Config`.
"""

import ast
import functools
import inspect
import itertools
import json
import re
import types
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from ptrstream.config import Config
from ptrstream.config.affects import Affects, declared_effects
from ptrstream.config.explain import models_of
from ptrstream.config.fields import NumberRange, NumberRangeOrChannel

PAGE = Path(__file__).parent / "reference" / "configuration.md"
MARKER = (
    "<!-- `make docs` writes the rest of this page. Edit the docstrings in ptrstream/config/ instead. -->"
)

_EFFECT_OF_A_CHANGE = {
    Affects.ENGINE: "restarts the engine",
    Affects.SOURCE: "opens the source again",
    Affects.OUTSIDE: "restarts the outside channels",
    Affects.SINKS: "restarts all sinks",
    Affects.WEB: "restarts the web server",
    Affects.ALARMS: "restarts nothing, and applies from the next spectrum",
    Affects.STORE: "restarts nothing, and applies at once",
    Affects.COMMANDS: "restarts nothing, since only commands read this section",
}
_UNIT_OF_SUFFIX = {
    "s": "s",
    "ns": "ns",
    "days": "days",
    "cm": "cm",
    "v": "V",
    "mbar": "mbar",
    "c": "°C",
    "td": "Td",
    "ppb": "ppb",
    "ppm": "ppm",
    "cps": "cps",
    "gb": "GB",
}
_NAME_OF_TYPE: dict[object, str] = {
    bool: "`true` or `false`",
    str: "text",
    SecretStr: "text",
    Path: "path",
    datetime: "date and time",
}
# Limits beyond these only keep out absurd values, and would not help a reader.
_HUGE, _TINY = 1e9, 1e-9


def make_page() -> str:
    """Return the whole page: its hand-written head as it is on disk, and fresh tables."""
    head = PAGE.read_text(encoding="utf-8").partition(MARKER)[0]
    links = ",\n".join(_link(name, field) for name, field in Config.model_fields.items())
    blocks = [MARKER, "## All sections", links]
    for name, affects in declared_effects(Config).items():
        blocks += _section(name, affects)
    return head + "\n\n".join(blocks) + "\n"


def key_docstring(model: type[BaseModel], key: str) -> str:
    """Return the docstring of a key, which a base class may define. Raises ValueError if it has none."""
    for owner in model.__mro__:
        if key in inspect.get_annotations(owner):
            if text := _attribute_docstrings(owner).get(key):
                return text
            break
    raise ValueError(f"{model.__name__}.{key} needs a docstring on the line below it")


@functools.cache
def _attribute_docstrings(model: type) -> dict[str, str]:
    # Python does not keep these docstrings, so they are read from the source.
    source = ast.parse(inspect.cleandoc("\n" + inspect.getsource(model))).body[0]
    assert isinstance(source, ast.ClassDef)
    found = {}
    for pair in itertools.pairwise(source.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                found[key] = text
    return found


def _section(name: str, affects: Affects) -> Iterator[str]:
    field = Config.model_fields[name]
    models = models_of(field)
    effects = " and ".join(text for part, text in _EFFECT_OF_A_CHANGE.items() if part in affects)
    change = f"In a running daemon, a change {effects or 'restarts nothing'}."
    yield f"## {_header(name, field)}"
    if len(models) == 1:
        yield from (_introduction(models[0]), change, *_tables(name, models[0]))
        return
    yield from (_markdown(key_docstring(Config, name)), change)
    for model in models:
        yield f'### `kind = "{model.model_fields["kind"].default}"`'
        yield from (_introduction(model), *_tables(name, model))


def _introduction(model: type[BaseModel]) -> str:
    if not model.__doc__:
        raise ValueError(f"{model.__name__} needs a docstring")
    return _markdown(model.__doc__)


def _tables(section: str, model: type[BaseModel]) -> Iterator[str]:
    """Yield the table of a section's keys, and then its subsections."""
    rows = ["| key | default | values | unit | meaning |", "|---|---|---|---|---|"]
    subsections: list[str] = []
    # `kind` comes first, and then the required keys.
    fields = sorted(
        model.model_fields.items(), key=lambda item: (item[0] != "kind", not item[1].is_required())
    )
    for key, field in fields:
        meaning, *labelled = re.split(r" (Values|Unit|Default): ", _markdown(key_docstring(model, key)))
        given = {
            label: text.removesuffix(".") for label, text in zip(labelled[::2], labelled[1::2], strict=True)
        }
        inner = next(iter(models_of(field)), None)
        if "Values" in given:
            values = given["Values"]
        elif inner is None:
            values = _values(field.annotation, field.metadata)
        elif key in Config.model_fields and inner in models_of(Config.model_fields[key]):
            values = f"as {_link(key, field)}"
        else:
            values = _link(f"{section}.{key}", field)
            subsections += [f"### {_header(f'{section}.{key}', field)}", _introduction(inner)]
            subsections += _tables(f"{section}.{key}", inner)
        unit = given.get("Unit", _UNIT_OF_SUFFIX.get(key.rpartition("_")[2], "") if "_" in key else "")
        cells = (f"`{key}`", given.get("Default") or _default(field), values, unit, meaning)
        rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    yield "\n".join(rows)
    yield from subsections


def _header(name: str, field: FieldInfo) -> str:
    is_array = tuple in map(get_origin, (field.annotation, *get_args(field.annotation)))
    return f"`[[{name}]]`" if is_array else f"`[{name}]`"


def _link(name: str, field: FieldInfo) -> str:
    return f"[{_header(name, field)}](#{name.replace('.', '')})"


def _markdown(docstring: str) -> str:
    return re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", " ".join(docstring.split()))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}) or isinstance(value, BaseModel):
        return "none"
    return f"`{_toml(value)}`"


def _toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return json.dumps(value, default=str)


def _values(annotation: object, metadata: Sequence[object] = ()) -> str:
    """Describe the values that a type allows. `metadata` are the validators that were attached to it."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    for validator in metadata:
        if isinstance(limits := getattr(validator, "func", None), NumberRange):
            return _numbers(limits, whole=annotation is int)
    if origin is Annotated:
        return _values(arguments[0], arguments[1:])
    if origin in (Union, types.UnionType):
        return " or ".join(_values(member) for member in arguments if member is not types.NoneType)
    if origin is Literal:
        return ", ".join(f"`{_toml(choice)}`" for choice in arguments)
    if origin is dict:
        return f"table of `name = value` ({_values(arguments[1])})"
    if origin is tuple:
        kind = "list" if arguments[-1] is Ellipsis else "pair"
        each = _values(arguments[0])
        return f"{kind} of names" if each == "text" else f"{kind} of numbers ({each})"
    return _NAME_OF_TYPE.get(annotation, "number")


def _numbers(limits: NumberRange, *, whole: bool) -> str:
    low, high = (f"{limit:,.10g}" for limit in (limits.low, limits.high))
    if limits.high < _HUGE:
        text = f"{low} to {high}"
    elif limits.low <= -_HUGE:
        text = "any number"
    else:
        text = "above 0" if limits.low == _TINY else f"{low} or more"
    if isinstance(limits, NumberRangeOrChannel):
        return f"{text}, or a channel"
    return f"whole number, {text}" if whole else text


if __name__ == "__main__":
    PAGE.write_text(make_page(), encoding="utf-8", newline="\n")

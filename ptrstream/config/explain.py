"""Turns pydantic's errors into messages about the TOML file."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from ptrstream.config.sections.sink import DefinedIn

KeyPath = tuple[str | int, ...]
"""The way to a value in the file, such as ``("influxdb", 1, "url")``."""

_MESSAGES = {
    "missing": "is missing",
    "string_type": 'must be text in "quotes"',
    "path_type": 'must be a path in "quotes"',
    "tuple_type": "must be a list in [brackets]",
    "list_type": "must be a list in [brackets]",
    "model_type": "must be a section with keys of its own",
    "model_attributes_type": "must be a section with keys of its own",
    "string_too_short": "must not be empty",
    "int_from_float": "must be a whole number",
}


def explain(error: ValidationError, model: type[BaseModel], data: dict[str, Any]) -> tuple[KeyPath, str]:
    """Return where in `data` the most telling fault is, and its cause."""
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    fault = min(error.errors(include_input=False), key=lambda fault: fault["type"] != "extra_forbidden")
    kind, location = fault["type"], fault["loc"]
    key_path = _path_in_file(location, data, missing=kind == "missing")
    if kind == "extra_forbidden":
        return key_path, _explain_unknown_key(model, location, key_path)
    if kind == "union_tag_invalid":
        context = fault["ctx"]
        return (*key_path, context["discriminator"].strip("'")), f"must be one of {context['expected_tags']}"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return key_path, _MESSAGES.get(kind, " ".join(message.split()))


def dotted(key_path: KeyPath) -> str:
    """Format a path as ``influxdb[2].url``. Entries count from 1, as a reader of the file counts them."""
    text = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part[:60]}" for part in key_path)[1:]
    return text if text.isprintable() else ascii(text)


def _path_in_file(location: KeyPath, data: Any, *, missing: bool) -> KeyPath:
    """Drop the parts that are not in the file, such as pydantic's names for the members of a union."""
    key_path: KeyPath = ()
    for part in location[:-1] if missing else location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            data = data[part]  # type: ignore[index]
            key_path += (part,)
    return key_path + location[-1:] if missing else key_path


def _explain_unknown_key(root: type[BaseModel], location: KeyPath, key_path: KeyPath) -> str:
    """Suggest a similar key, or the section that has this key, or else list the known keys."""
    key = str(location[-1])
    models = [root]
    for part in location[:-1]:
        inner = [m for o in models if part in o.model_fields for m in models_of(o.model_fields[str(part)])]
        tagged = [m for m in models if any(field.default == part for field in m.model_fields.values())]
        models = inner or tagged or models
    known = list(dict.fromkeys(name for model in models for name in model.model_fields))
    close = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.7)
    close = close or [name for name in known if name.startswith(key.lower())]
    if close:
        return f"unknown key; did you mean {close[0]}?"
    sections_with_key = [
        section
        for section, field in root.model_fields.items()
        if any(key in model.model_fields for model in models_of(field))
    ]
    if sections_with_key and key_path[0] not in sections_with_key:
        return f"unknown key here; did you mean to put it under [{sections_with_key[0]}]?"
    return f"unknown key; the keys here are {', '.join(known)}"


def models_of(field: FieldInfo) -> list[type[BaseModel]]:
    """Return the models that a field can hold."""
    elsewhere: list[type[BaseModel]] = [
        item.model() for item in field.metadata if isinstance(item, DefinedIn)
    ]
    return elsewhere or list(_models_in(field.annotation))


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)

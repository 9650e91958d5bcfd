"""The settings that are recorded with the results, as JSON values."""

from typing import Any

from pydantic import BaseModel

from ptrstream.config.affects import Affects, NotRecorded, sections_affecting
from ptrstream.config.root import Config


def method_settings(config: Config) -> dict[str, Any]:
    """Return the settings that the values of one reagent ion depend on. Each result carries them."""
    return _recorded(config, Affects.METHOD)


def recorded_settings(config: Config) -> dict[str, Any]:
    """Return all settings that results and events depend on, without the contents of the files they name."""
    return _recorded(config, Affects.ENGINE)


def _recorded(config: Config, parts: Affects) -> dict[str, Any]:
    left_out = _not_recorded(config)
    return {
        name: _as_json(own) for name, own in sections_affecting(config, parts).items() if name not in left_out
    }


def _as_json(section: object) -> Any:
    if isinstance(section, tuple):
        return [_as_json(entry) for entry in section]
    assert isinstance(section, BaseModel)
    return section.model_dump(mode="json", exclude=_not_recorded(section))


def _not_recorded(section: BaseModel) -> set[str]:
    return {key for key, field in type(section).model_fields.items() if NotRecorded in field.metadata}

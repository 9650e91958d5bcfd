"""What each section of the config affects.

Every field of `Config` declares this in its annotation, as in ``Annotated[WebConfig, Affects.WEB]``.
Other code asks the functions here, and keeps no list of section names.
"""

import enum

from pydantic import BaseModel


class Affects(enum.Flag):
    """The parts of the program that read a section. Join several with ``|``."""

    ENGINE = enum.auto()
    """Results or their events depend on it. The store records it, and a change starts a new engine."""
    METHOD = enum.auto()
    """It is part of the method, which every result carries with it."""
    EXTRACTION = enum.auto()
    """The workers of a parallel run need it to extract signals. It must hold no secret."""
    SURVEY = enum.auto()
    """The workers of `ptrstream survey` need it. It must hold no secret."""
    MAIN_REAGENT_ONLY = enum.auto()
    """It holds for one reagent ion. An entry of [[chemistries]] has its own, and never inherits it."""
    SOURCE = enum.auto()
    """A change opens the source again."""
    OUTSIDE = enum.auto()
    """A change connects to the outside channels again."""
    SINKS = enum.auto()
    """A change restarts all sinks."""
    WEB = enum.auto()
    """A change restarts the web server."""
    ALARMS = enum.auto()
    """The alarm rules read it. A change restarts nothing."""
    STORE = enum.auto()
    """The store reads it. A change restarts nothing."""
    COMMANDS = enum.auto()
    """Only commands read it, each time that they run. The daemon does not."""


class NotRecorded:
    """Marks a section or key that stays out of the recorded settings: ``Annotated[Text, NotRecorded]``.

    This is for labels, and for paths of files whose contents are recorded in their place.
    """


def declared_effects(model: type[BaseModel]) -> dict[str, Affects]:
    """Return what each section of `model` affects. Raises TypeError if a section does not declare it."""
    effects = {}
    for name, field in model.model_fields.items():
        declared = [item for item in field.metadata if isinstance(item, Affects) and item]
        if len(declared) != 1:
            raise TypeError(
                f"the section [{name}] must declare once what it affects: "
                f"write {name}: Annotated[..., Affects.X | Affects.Y] in {model.__name__}"
            )
        effects[name] = declared[0]
    return effects


def sections_affecting(config: BaseModel, parts: Affects) -> dict[str, object]:
    """Return the sections of `config` that affect any of `parts`, by name."""
    effects = declared_effects(type(config))
    return {name: getattr(config, name) for name, affects in effects.items() if affects & parts}


def settings_differ(old: BaseModel, new: BaseModel, parts: Affects) -> bool:
    """Return whether two configs differ in a section that affects any of `parts`."""
    return sections_affecting(old, parts) != sections_affecting(new, parts)

"""[plumes]: which ions to watch, and what to compare them with."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from ptrstream.config.affects import NotRecorded
from ptrstream.config.fields import Location, Section, Text, between, fold_case
from ptrstream.model import MAX_PEAKS


def _names(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple):
        if not names:
            raise ValueError("is empty: leave it out to watch all ions, or set enabled = false")
        if [fold_case(name) for name in names] in (["all"], ["*"]):
            return None
        return [str(name) if isinstance(name, float) else name for name in names]
    return names


class PlumesConfig(Section):
    enabled: bool = True
    ions: Annotated[
        Annotated[tuple[Text, ...], Field(max_length=MAX_PEAKS)] | None, BeforeValidator(_names)
    ] = None
    tracer: Text | None = None
    tracers: Annotated[Location | None, NotRecorded] = None
    step_s: Annotated[float, between(10, 86_400, "seconds")] = 300.0

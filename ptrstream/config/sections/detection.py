"""[plumes] and [unlisted]: what is detected in the results and in the spectra."""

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
    """Says which ions are watched for plumes. See docs/guide/plumes.md."""

    enabled: bool = True
    """`false` turns the detection of plumes off."""
    ions: Annotated[
        Annotated[tuple[Text, ...], Field(max_length=MAX_PEAKS)] | None, BeforeValidator(_names)
    ] = None
    """The ions to watch, by name, formula or m/z. `"isoprene@NO+"` holds for that reagent ion only. The
    source of a plume is named only from the watched ions. Default: all but the ions of the ion source:
    reagents, water clusters, O2+, NO+ and NO2+."""
    tracer: Text | None = None
    """What ratios refer to: an ion, watched or not, or a channel such as CO. Default: the strongest ion."""
    tracers: Annotated[Location | None, NotRecorded] = None
    """A table of the tracers of sources; see docs/methods/plume-sources.md. The daemon notices when it is
    saved. Default: the built-in table."""
    step_s: Annotated[float, between(10, 86_400, "seconds")] = 300.0
    """A level that holds for this long becomes the new background. A plume that keeps changing may last
    four times as long."""


class UnlistedConfig(Section):
    """Controls the search for ions that are not in the peak list. See docs/methods/unlisted.md."""

    enabled: bool = True
    """`false` turns the search off, which saves its processor time."""

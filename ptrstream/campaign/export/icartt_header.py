"""The header and the name of an ICARTT 2.0 file with format index 1001."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import NamedTuple

from ptrstream.campaign.export.columns import to_ascii
from ptrstream.campaign.export.row import ExportRequest
from ptrstream.config.sections.export import ExportConfig
from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import ConfigError

MISSING, ABOVE_LIMIT, BELOW_LIMIT = -9999, -7777, -8888
_REQUIRED = ("pi_name", "organization", "mission", "revision")
_UNCERTAINTY = (
    "Variables ending in _err are precisions (one sigma): counting errors, where ions are counted. "
    "The accuracy of the sensitivity comes on top, and is given for each compound in the special comments."
)


class IcarttVariable(NamedTuple):
    """One column, as the header describes it."""

    name: str
    unit: str
    standard_name: str
    meaning: str

    @property
    def line(self) -> str:
        return ", ".join(part.replace(",", ";") for part in self)


def check_metadata(settings: ExportConfig, *, names_files: bool) -> None:
    """Raise `ConfigError` if ``[export]`` lacks a key that the header, or the names of files, need."""
    keys = (*_REQUIRED, *(("data_id", "location_id") if names_files else ()))
    if missing := [key for key in keys if getattr(settings, key) is None]:
        raise ConfigError(f"an ICARTT file needs these keys in the config's [export]: {', '.join(missing)}")


def file_name(settings: ExportConfig, day: date) -> str:
    """Return the name that the standard gives to the file of one day."""
    identifiers = f"{settings.data_id or 'DATAID'}_{settings.location_id or 'LOCATIONID'}"
    return f"{identifiers}_{day:%Y%m%d}_{settings.revision}.ict"


def is_well_named(name: str, settings: ExportConfig, day: date) -> bool:
    """Return whether a name follows the standard, which allows a time of day and further fields."""
    word = "[A-Za-z0-9.-]+"
    pattern = rf"{word}_{word}_{day:%Y%m%d}(\d\d){{0,3}}_{settings.revision}(_{word})*\.ict"
    return len(name) <= 127 and bool(re.fullmatch(pattern, name))


def header(
    request: ExportRequest,
    day: date,
    interval_s: float,
    variables: Sequence[IcarttVariable],
    special: Sequence[str],
    data_info: str,
) -> bytes:
    """Return the whole header of one file.

    `variables` begins with the independent one, the time. `special` holds the lines of the special comments.
    `interval_s` is the time between rows, or 0.
    """
    settings, dependent = request.settings, variables[1:]
    notes = {str(settings.revision): "N/A", **settings.revision_notes}
    keywords = {
        "PI_CONTACT_INFO": settings.pi_contact,
        "PLATFORM": settings.platform,
        "LOCATION": settings.location,
        "ASSOCIATED_DATA": settings.associated_data,
        "INSTRUMENT_INFO": settings.instrument_info,
        "DATA_INFO": data_info,
        "UNCERTAINTY": settings.uncertainty or _UNCERTAINTY,
        "ULOD_FLAG": ABOVE_LIMIT,
        "ULOD_VALUE": None,
        "LLOD_FLAG": BELOW_LIMIT,
        "LLOD_VALUE": None,
        "DM_CONTACT_INFO": settings.dm_contact,
        "PROJECT_INFO": settings.project_info,
        "STIPULATIONS_ON_USE": settings.stipulations,
        "OTHER_COMMENTS": settings.comments,
        "REVISION": settings.revision,
    }
    # This revision first, then back through the numbered ones to the lettered ones, which are of field data.
    revisions = sorted(
        notes,
        key=lambda key: (key == settings.revision, key[1].isdigit(), len(key), key),
        reverse=True,
    )
    normal = [f"{key}: {text or 'N/A'}" for key, text in keywords.items()]
    normal += [f"{key}: {notes[key]}" for key in revisions]
    normal.append(",".join(variable.name for variable in variables))
    lines = [
        settings.pi_name,
        settings.organization,
        f"Mass spectrometer {request.instrument}",
        settings.mission,
        "1, 1",
        f"{day:%Y, %m, %d}, {datetime.now(UTC):%Y, %m, %d}",
        f"{interval_s:g}",
        variables[0].line,
        len(dependent),
        ", ".join(["1"] * len(dependent)),
        ", ".join([str(MISSING)] * len(dependent)),
        *(variable.line for variable in dependent),
        len(special),
        *special,
        len(normal),
        *normal,
    ]
    lines.insert(0, f"{len(lines) + 1}, 1001, V02_2016")
    # The count of lines holds only if no text brings a line break of its own.
    return "".join(one_line(to_ascii(" ".join(str(line).split()))) + "\n" for line in lines).encode("ascii")

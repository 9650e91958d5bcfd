"""The attributes that make the netCDF file follow the CF conventions."""

import json
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ptrstream.campaign.export.columns import UniqueNames, channel_unit, describe_quantity
from ptrstream.campaign.export.provenance import RowCounts, averaging_text, software_version
from ptrstream.campaign.export.row import ExportRequest
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Flag, Origin

_FLAGS = {
    "flag_masks": np.array([flag.value for flag in Flag], "i4"),
    "flag_meanings": " ".join(flag.text for flag in Flag),
}
OF_VARIABLE: dict[str, dict[str, Any]] = {
    "time": {
        "standard_name": "time",
        "long_name": "start of the measurement, UTC",
        "axis": "T",
        "calendar": "standard",
        "bounds": "time_bounds",
    },
    "mode": {"long_name": "what was sampled"},
    "category": {"long_name": "category"},
    "step": {"long_name": "step within the mode, from 1; 0 for none", "units": "1"},
    "flags": {"long_name": "flags of the spectrum", **_FLAGS},
    "ion_flags": _FLAGS,
    "origin": {
        "flag_values": np.array([origin.value for origin in Origin], "i1"),
        "flag_meanings": " ".join(origin.name.lower() for origin in Origin),
    },
    "spectra": {"long_name": "number of spectra", "units": "1"},
    "duration": {"long_name": "summed duration of the spectra", "units": "s"},
    "method_index": {"long_name": "place along the method dimension, from 0", "units": "1"},
    "method_settings": {"long_name": "version and settings of the engine, as JSON"},
    "k": {"long_name": "rate constant of the reaction with the reagent ion", "units": "1e-9 cm3 s-1"},
    "ion_name": {"long_name": "name in the peak list"},
    "ion_formula": {"long_name": "formula of the ion"},
    "mz": {"long_name": "mass-to-charge ratio of the ion", "units": "1"},
}
"""The attributes that do not depend on the data, by the name of the variable."""
_ANCILLARY = {
    "ppb": ("ppb_err", "ion_flags", "lod_ppb", "lod_counting_ppb", "accuracy", "origin"),
    "cps": ("cps_err", "ion_flags"),
}
# Only units whose meaning is certain are written. To UDUNITS a bare C is a coulomb, and Td a teraday.
_UDUNITS = {
    **{
        unit: unit
        for unit in ("V", "mV", "mA", "mbar", "hPa", "Pa", "K", "degC", "s", "s-1", "Hz", "m/s", "%")
    },
    "\u00b0C": "degC",
    "Td": "1e-21 V m2",
}
_FROM_CONFIG = {
    "institution": "organization",
    "creator_name": "pi_name",
    "contact": "pi_contact",
    "project": "mission",
    "project_info": "project_info",
    "platform": "platform",
    "location": "location",
    "instrument_info": "instrument_info",
    "uncertainty": "uncertainty",
    "references": "associated_data",
    "data_manager": "dm_contact",
    "license": "stipulations",
    "comment": "comments",
    "product_version": "revision",
}


def of_quantity(
    quantity: str, variables: Sequence[str], request: ExportRequest, counts: RowCounts
) -> dict[str, str]:
    """Return the attributes of a quantity such as ppb. `variables` names all quantities in the file."""
    about = describe_quantity(quantity, counts.intensities > 0)
    attributes = {"long_name": about.meaning, "coordinates": "ion_name ion_formula mz"}
    if unit := about.cf_unit:
        attributes["units"] = unit
    if quantity in _ANCILLARY:
        present = [name for name in _ANCILLARY[quantity] if name in variables]
        attributes["ancillary_variables"] = " ".join([*present, "flags"])
        weighted = quantity == "ppb" and request.period_ns
        attributes["cell_methods"] = "time: mean" + (" (ratio of the mean signals)" if weighted else "")
    return attributes


def of_channel(full_name: str, counts: RowCounts) -> dict[str, str]:
    """Return the attributes of a channel's variable."""
    unit = _UDUNITS.get(channel_unit(full_name, counts.intensities > 0))
    return {"long_name": one_line(full_name)} | ({"units": unit} if unit else {})


def codes(names: Mapping[str, int]) -> dict[str, Any]:
    """Return the attributes of a variable whose numbers stand for names, such as modes.

    CF allows few characters in ``flag_meanings``, so the attribute ``names`` holds them as they were typed.
    """
    words = UniqueNames(longest=100)
    return {
        "flag_values": np.array(list(names.values()), "i4"),
        "flag_meanings": " ".join(words.make(name or "none") for name in names),
        "names": json.dumps(list(names)),
    }


def of_file(request: ExportRequest, counts: RowCounts, start_ns: int, end_ns: int) -> dict[str, str]:
    """Return the global attributes of the file."""
    settings = request.settings
    rules = settings.model_dump(mode="json", include={"categories", "least_spectra"}, exclude_defaults=True)
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Mixing ratios from {request.instrument or 'a mass spectrometer'}",
        "source": f"mass spectra processed by {software_version()}",
        "history": f"{iso_time(time.time_ns())} {software_version()} export",
        "summary": f"{counts.text} {averaging_text(request)}",
        "values": counts.status,
        "time_coverage_start": iso_time(start_ns),
        "time_coverage_end": iso_time(end_ns),
        "instrument": request.instrument,
        "category_rules": json.dumps(rules) if settings.categories else None,
        "revision_notes": "; ".join(f"{key}: {note}" for key, note in settings.revision_notes.items()),
        **{name: getattr(settings, key) for name, key in _FROM_CONFIG.items()},
    }
    return {name: one_line(" ".join(text.splitlines())) for name, text in attributes.items() if text}

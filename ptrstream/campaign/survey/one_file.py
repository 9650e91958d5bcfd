"""The task that is spread over the files of a survey."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from ptrstream.campaign.parallel.workers import alive
from ptrstream.campaign.survey import orbitrap_file
from ptrstream.campaign.survey.sighting import pack
from ptrstream.campaign.survey.tof import file as tof_file
from ptrstream.config import Config
from ptrstream.formats.files import open_file
from ptrstream.formats.orbitrap.scans import DamagedSpectrum, holds_scans
from ptrstream.model import InputError, Spectrum


def survey_file(config: Config, path: Path) -> bytes:
    """The file's sightings, packed with a line on any spectra that could not be read."""
    damaged: dict[int, InputError] = {}
    with open_file(path, timezone=config.instrument.tzinfo) as file:

        def spectra() -> Iterator[Spectrum]:
            for item in file.salvage():
                alive()
                if isinstance(item, DamagedSpectrum):
                    damaged[item.seq] = item.error
                else:
                    yield item

        if holds_scans(path):
            found = orbitrap_file.sight(spectra(), config)
            lack = f"has no peaks above the noise in {config.orbitrap.polarity or 'its'} scans"
        else:
            found, lack = tof_file.sight(spectra, config), "has no peaks, or none that give a mass axis"
    fault = f"{next(iter(damaged.values()))}; spectra left out: {len(damaged)}" if damaged else ""
    if not found:
        raise InputError(fault or f"{path}: {lack}")
    return pack(found, fault)

"""Survey one file. This is the task that the workers of a parallel run are given."""

from collections.abc import Iterator
from pathlib import Path

from ptrstream._support.child_process import heartbeat
from ptrstream.campaign.survey.orbitrap_file import survey_scans
from ptrstream.campaign.survey.surveyed_sum import pack
from ptrstream.campaign.survey.tof.file import survey_spectra
from ptrstream.config import Config
from ptrstream.formats.files import open_file
from ptrstream.formats.readers import format_of
from ptrstream.formats.spectrum_file import DamagedSpectrum
from ptrstream.model import InputError, Spectrum


def survey_file(config: Config, path: Path) -> bytes:
    """Return the peaks of the file's sums, packed with a message on any spectra that could not be read."""
    damaged: dict[int, InputError] = {}
    with open_file(path, timezone=config.instrument.tzinfo) as file:

        def read_spectra() -> Iterator[Spectrum]:
            for item in file.salvage():
                heartbeat()
                if isinstance(item, DamagedSpectrum):
                    damaged[item.seq] = item.error
                else:
                    yield item

        if format_of(path).sparse:
            sums = survey_scans(read_spectra(), config)
            if_empty = f"has no peaks above the noise in {config.orbitrap.polarity or 'its'} scans"
        else:
            sums = survey_spectra(read_spectra, config)
            if_empty = "has no peaks, or none that give a mass axis"
    problem = f"{next(iter(damaged.values()))}; spectra left out: {len(damaged)}" if damaged else ""
    if not sums:
        raise InputError(problem or f"{path}: {if_empty}")
    return pack(sums, problem)

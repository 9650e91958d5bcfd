"""Survey simulated files, and score the list against the simulator's truth."""

import csv
from dataclasses import dataclass

import numpy as np

from ptrstream.campaign.survey.surveyed_sum import SurveyedSum
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.writers import write_file


def record(scene, folder, files=1):
    """Write the scenario as `files` files, and return the true counts of each ion."""
    counts, instrument, size = {}, Instrument(scene), scene.spectra // files

    def spectra(first):
        for spectrum, truth in map(instrument.measure, range(first, first + size)):
            for name, cps in truth.cps.items():
                counts[name] = counts.get(name, 0.0) + cps * scene.duration_s
            yield spectrum

    for number in range(files):
        write_file(folder / f"part{number}.h5", spectra(number * size))
    return counts


def made_up(mz, area, error=1e-4):
    """Return a calibrated sum that has peaks of these m/z and areas."""
    mz, area = np.array(mz), np.array(area, float)
    each, span = np.ones(mz.size), np.array([1, 500], np.float32)
    noise = np.full(2, 10, np.float32)
    return SurveyedSum(
        mz, error * each, mz / 4000, area, np.sqrt(area), each < 0, span, noise, 1, 1, "CalFine", 3
    )


def rows_of(path, delimiter=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


@dataclass
class Score:
    """What a list got right and wrong. `light` are the wanted ions below m/z 200, whose names are checked."""

    wanted: list
    missed: list
    light: list
    misnamed: list
    false: list
    error_ppm: np.ndarray
    """Rows of (m/z, error) for the wanted ions that were found."""


def score(scene, counts, rows):
    """Score the rows of a list.

    An ion is wanted if it is significant and resolved. Within one width it must have no other ion, and no
    isotopologues that add up to a tenth of its size.
    """
    ions = {ion.ion: counts[ion.name] for ion in scene.ions}
    ions |= {ion: counts.get(ion, 1e9) for ion in ("H3O+", "H5O2+", "O2+", "NO+") if scene.source.cps}
    lines = [(parse_ion(ion).mz, size) for ion, size in ions.items()]
    lines += [(mz, size * ratio) for ion, size in ions.items() for mz, ratio in isotopologues(ion)]
    line_mz, line_size = np.array(lines).T
    mz = np.array([float(row["measured_mz"]) for row in rows])

    def fwhm(at):
        return at * np.sqrt(1 + scene.shape.knee_mz / at) / scene.shape.resolution

    result, errors = Score([], [], [], [], [], np.empty(0)), []
    for k, ion in enumerate(ion.ion for ion in scene.ions):
        at, size = line_mz[k], line_size[k]
        near = np.abs(line_mz - at) < fwhm(at)
        near[k] = False
        samples = fwhm(at) * scene.axis.a / np.sqrt(at)
        under = scene.baseline.cps * scene.spectra * scene.duration_s * samples / scene.detector.samples
        under += line_size[np.abs(line_mz - at) < 1.5 * fwhm(at)].sum() - size
        if near[: len(ions)].any() or line_size[near].sum() > 0.1 * size or size < 10 * np.sqrt(size + under):
            continue
        result.wanted.append(ion)
        nearest = np.abs(mz - at).argmin()
        if abs(mz[nearest] - at) > 0.3 * fwhm(at):
            result.missed.append(ion)
        else:
            errors.append((at, 1e6 * (mz[nearest] / at - 1)))
        if at < 200:
            result.light.append(ion)
            if rows[nearest]["ion"] != ion:
                result.misnamed.append((ion, rows[nearest]["name"]))
    for row, at in zip(rows, mz, strict=True):
        if line_size[np.abs(line_mz - at) < 0.5 * fwhm(at)].sum() < 5:
            result.false.append(row["name"])
    result.error_ppm = np.array(errors)
    return result

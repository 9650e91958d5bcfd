"""Survey instruments that are drawn at random, and count how often a formula of each confidence is right."""

from typing import NamedTuple

import numpy as np

from ptrstream.campaign.survey.attribution import assign_formulas
from ptrstream.campaign.survey.naming import proven_names
from ptrstream.campaign.survey.tof.file import survey_spectra
from ptrstream.campaign.survey.unified import unify
from ptrstream.chem.candidates.prior import SOURCE_NAMES
from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario
from tests.benchmarks.honesty.air import COMMON_PPB
from tests.benchmarks.honesty.instruments import draw_instrument

CONFIDENCE_EDGES = (0.4, 0.6, 0.8, 0.9, 0.97, 1.0)
SPECTRA = 24


def draw_scenario(seed, without=()):
    """Return a crowded instrument with random faults. Up to 30% of its rarer ions lie at no formula."""
    scene = draw_instrument(seed, without=without, inseparable=True, spectra=SPECTRA).scenario
    draw, settings = np.random.default_rng([seed, 1]), scene.model_dump(exclude_defaults=True)
    unknown_share = draw.uniform(0.0, 0.3)
    for row, ion in zip(settings["ions"], scene.ions, strict=True):
        row["listed_13c"] = False
        if ion.ion and ion.ion not in (*COMMON_PPB, "C3H3+") and draw.random() < unknown_share:
            row |= {"ion": None, "mz": ion.exact_mz + draw.uniform(-0.1, 0.04), "isotopes_like": ion.ion}
    return Scenario.model_validate(settings)


class Row(NamedTuple):
    """A peak of the survey, beside the truth."""

    ion: str | None
    confidence: float
    is_isotopologue: bool
    right: bool
    """The sample has this ion, and it makes at least a fifth of all signal within half a width."""
    false: bool
    """No line of the sample lies within half a width, nor do two lie around it within one width."""
    error_sigmas: float
    """Its distance from the formula, over its stated precision."""
    mz: float
    is_named: bool
    """The row would have the name of a compound."""


def surveyed_sums(scene):
    spectra = [spectrum for spectrum, _ in Instrument(scene).run()]
    return survey_spectra(lambda: spectra, Config())


def judge(scene, sums):
    """Return a `Row` for each peak that the survey finds in `sums`."""
    instrument = Instrument(scene)
    line_mz = instrument.chemistry.line_mz
    counts = scene.duration_s * sum(instrument.truth(seq)[0] for seq in range(scene.spectra))
    line_mz, counts = line_mz[counts > 3], counts[counts > 3]
    sums = [one for one in sums if one.calibration]
    assigned = assign_formulas(unify(sums), sums) if sums else []
    rows, names = [], proven_names(assigned).keys() - SOURCE_NAMES.keys()
    for one in assigned:
        offset = (line_mz - one.mz) / one.peak.fwhm
        near, beside = np.abs(offset) < 0.5, offset[np.abs(offset) < 1.0]
        exact = parse_ion(one.ion).mz if one.ion else one.mz
        own = counts[np.abs(line_mz - exact) < 1e-6].sum()
        right = bool(one.ion) and own > 0.2 * one.share * counts[near].sum()
        false = not (right or near.any()) and not ((beside > 0).any() and (beside < 0).any())
        sigmas = 1e6 * (one.mz / exact - 1) / one.precision_ppm
        rows.append(
            Row(one.ion, one.confidence, bool(one.parent), right, false, sigmas, one.mz, one.ion in names)
        )
    return rows


def reliability(rows):
    """Return (formulas, mean confidence, share that is right) for each range of confidence."""
    confidence, right = np.array([(row.confidence, row.right) for row in rows if row.ion]).T
    part = np.searchsorted(CONFIDENCE_EDGES[1:-1], confidence)
    count = np.bincount(part, minlength=len(CONFIDENCE_EDGES) - 1)
    means = (np.bincount(part, values, count.size) / np.maximum(count, 1) for values in (confidence, right))
    return list(zip(count, *means, strict=True))

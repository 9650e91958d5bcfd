"""Survey simulated Orbitrap files, and score the list against the simulator's truth."""

import itertools
import random
from typing import NamedTuple

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.formats.orbitrap.mzml_writer import write_file
from ptrstream_sim.sparse import SparseInstrument, SparseScenario

NITRATE = {"NO3-": 1e7, "HN2O6-": 3e6, "H2N3O9-": 1e5}
IODIDE = {"I-": 1e7, "H2IO-": 1e6, "I3-": 1e5}
ROOM_AIR = {"C3H7O+": 1e6, "C16H23O4+": 2e5, "C10H31O5Si5+": 2e5}


def scenario(ions, **settings):
    """Return a scenario with these ions. Noise peaks are 100 high, and what is under 60 is not stored."""
    usual = {
        "spectra": 12,
        "polarity": "positive" if next(iter(ions)).endswith("+") else "negative",
        "drift": {"ppm": 3.0, "ppm_per_100_mz": 0.2, "jitter_ppm": 0.3},
        "noise": {"absolute": 25, "threshold": 60},
        "ions": [{"ion": parse_ion(ion).text, "intensity": height} for ion, height in ions.items()],
    }
    return SparseScenario.model_validate(usual | settings)


def molecules(count, endings, seed=0):
    """Return oxidised organics, 300 to 100,000 high. A fifth hold nitrogen, and a tenth are radicals."""
    draw, ions = random.Random(seed), {}
    while len(ions) < count:
        carbon, nitrogen, ending = draw.randint(4, 20), int(draw.random() < 0.2), draw.choice(endings)
        oxygen = draw.randint(1, min(carbon, 10)) + 2 * nitrogen
        hydrogen = 2 * (carbon + 1 - draw.randint(1, min(carbon - 2, 6))) + nitrogen - (draw.random() < 0.1)
        ion = parse_ion(f"C{carbon}H{hydrogen - (ending == '-')}{'N' * nitrogen}O{oxygen}{ending}")
        ions[ion.text] = 10 ** draw.uniform(2.5, 5)
    return ions


def record(scene, folder, files=1):
    """Write the scenario as `files` files, and return the truth of its first scan."""
    scans = (spectrum for spectrum, _ in SparseInstrument(scene).run())
    for number in range(files):
        write_file(folder / f"part{number}.mzML", itertools.islice(scans, scene.spectra // files))
    return next(SparseInstrument(scene).run())[1]


class Score(NamedTuple):
    """What a list got right and wrong."""

    wanted: list
    """The ions with no other line of a tenth of their height within 1.5 widths."""
    missed: list
    unnamed: list
    misnamed: list
    false: list
    """Rows with no line within half a width."""
    posing: list
    """Rows with a formula of their own where there are only isotopologues."""


def score(scene, truth, rows):
    def width(mz):
        return mz * np.sqrt(mz / 200) / scene.resolution_at_200

    result, mz = Score([], [], [], [], [], []), np.array([float(row["measured_mz"]) for row in rows])
    exact = np.array([ion.exact_mz for ion in scene.ions])
    for ion, at in zip(scene.ions, exact, strict=True):
        near = np.abs(truth.signal_mz - at) < 1.5 * width(at)
        if not truth.intensity[ion.name] or truth.signal_intensity[near].sum() > 1.1 * ion.intensity:
            continue
        result.wanted.append(ion.ion)
        row = rows[np.abs(mz - at).argmin()]
        if np.abs(mz - at).min() > 0.5 * width(at):
            result.missed.append(ion.ion)
        elif row["ion"] != ion.ion:
            (result.misnamed if row["ion"] else result.unnamed).append((ion.ion, row["name"]))
    for row, at in zip(rows, mz, strict=True):
        if np.abs(truth.signal_mz - at).min() > 0.5 * width(at):
            result.false.append(row["name"])
        elif row["ion"] and not row["isotopologue_of"] and np.abs(exact - at).min() > width(at):
            result.posing.append(row["name"])
    return result

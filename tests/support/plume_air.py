"""Made-up count rates through the quantify and detect stages, for plumes whose truth is known."""

import numpy as np
from scipy.signal import lfilter

from ptrstream.chem.source_ions import CLUSTER, HYDRONIUM
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Basis, Flag, Peak, Reagent, Signals

START_NS = 1_717_243_200 * 10**9
IONS = {
    "methanol": ("CH5O+", 33.0335),
    "acetonitrile": ("C2H4N+", 42.0338),
    "acetaldehyde": ("C2H5O+", 45.0335),
    "acetone": ("C3H7O+", 59.0491),
    "isoprene": ("C5H9+", 69.0699),
    "benzene": ("C6H7+", 79.0542),
    "toluene": ("C7H9+", 93.0699),
    "xylenes": ("C8H11+", 107.0855),
    "naphthalene": ("C10H9+", 129.0699),
    "monoterpenes": ("C10H17+", 137.1325),
}
NAMES = list(IONS)
DAY_CPS = np.array([3000, 100, 1000, 10_000, 300, 30, 10, 2, 0.1, 0.5])
MODES = [
    {"name": name, "channel": "valve", "equals": position, "settle_s": 3}
    for position, name in enumerate(("zero", "calibration", "roof"), 1)
]
REACTOR = {"length_cm": 9.5, "voltage_v": 600, "pressure_mbar": 2.3, "temperature_c": 60}
REAGENTS = tuple(Reagent(ion.mz, ion.factor) for ion in (HYDRONIUM, CLUSTER))


def engine(modes=MODES, reactor=REACTOR, **plumes):
    return Engine(Config.model_validate({"modes": modes, "reactor": reactor, "plumes": plumes}))


def steady(spectra, cps=1000.0):
    return np.ones((spectra, len(IONS))) * cps


def floored_errors(counts):
    """Return errors, in ions, that are never below one ion."""
    return np.sqrt(np.maximum(counts, 1))


def blended_errors(counts):
    """Return errors, in ions, from each count and the recent mean. An empty window has 0.1 ion."""
    mean = lfilter([0.02], [1.0, -0.98], counts, axis=0, zi=0.98 * counts[:1])[0]
    return np.sqrt(np.maximum(np.where(mean < 1.0, 0.1 * counts + 0.9 * mean, counts), 0.01))


def signals(
    cps,
    *,
    seed=0,
    source=1.0,
    valve=0,
    flags=0,
    ion_flags=0,
    channels=None,
    duration_s=1.0,
    seconds=None,
    reagent_cps=(10_000.0, 800.0),
    errors_of=floored_errors,
    offset_err_cps=0.0,
):
    """Make signals with Poisson noise from `cps`, a row for each spectrum. `source` scales all ions.

    `offset_err_cps` is a part of the stated errors that causes no scatter.
    """
    rng, (spectra, size) = np.random.default_rng(seed), cps.shape
    listed = [Peak(name, mz, ion) for name, (ion, mz) in IONS.items()][:size]
    listed += [Peak(f"ion {place}", 140.1 + 0.5 * place) for place in range(size - len(listed))]
    basis = Basis(tuple(listed), REAGENTS)
    source, valve, flags = (np.broadcast_to(value, spectra) for value in (source, valve, flags))
    reagents = np.tile(reagent_cps, (spectra, 1))
    counts = rng.poisson(np.hstack([cps, reagents]) * source[:, None] * duration_s)
    rates = (counts / duration_s).astype(np.float32)
    errors = (errors_of(counts) / duration_s).astype(np.float32)
    errors[:, :size] = np.hypot(errors[:, :size], offset_err_cps)
    seconds = np.arange(spectra) * duration_s if seconds is None else seconds
    ion_flags = np.broadcast_to(np.asarray(ion_flags, np.uint32), cps.shape)
    for seq in range(spectra):
        read = {"valve": float(valve[seq])} | {name: float(v[seq]) for name, v in (channels or {}).items()}
        yield Signals(
            *(
                "made-up",
                seq,
                START_NS + round(seconds[seq] * 1e9),
                duration_s,
                Flag(int(flags[seq])),
                None,
                0.0,
            ),
            *(basis, rates[seq, :size], errors[seq, :size], ion_flags[seq]),
            *(rates[seq, size:], errors[seq, size:]),
            *({}, read),
        )


def feed(into, rows):
    """Process the rows, and return the plume events, each with the number of its spectrum."""
    found = []
    for row in rows:
        result = into.process_signals(row)
        found += [(row.seq, event) for event in result.events if "plume" in event.type + event.message]
    return found


def events(cps, into=None, **options):
    into = into or engine()
    found = feed(into, signals(cps, **options))
    return found + [(len(cps), event) for event in into.finish() if event.type == "plume"]


def plumes(cps, into=None, **options):
    return [event.data for _, event in events(cps, into, **options) if event.type == "plume"]


def at(seconds):
    return iso_time(START_NS + round(seconds * 1e9))


def correlated_noise(shape, seed, memory=20.0):
    """Return correlated noise with a standard deviation of 1."""
    keep = np.exp(-1.0 / memory)
    return lfilter(
        [np.sqrt(1.0 - keep**2)], [1.0, -keep], np.random.default_rng(seed).normal(size=shape), axis=0
    )


def day(spectra, seed, slow_noise=0.0):
    """Return the rates of air without plumes, and the options for `signals`.

    Backgrounds swing by 30% in 2 to 6 hours and the source by 10%. Each half hour has a zero, every other one
    is followed by a calibration, and a second inlet with other levels has the last five minutes. The gas
    follows the valve with a lag of 2 s, so that a fifth of each change outlasts the settling time.
    """
    rng, seconds = np.random.default_rng([seed, 1]), np.arange(spectra)
    phase = 2 * np.pi * (seconds[:, None] / rng.uniform(7_200, 21_600, 10) + rng.random(10))
    cps = DAY_CPS * (1.0 + 0.3 * np.sin(phase)) * np.exp(slow_noise * correlated_noise(phase.shape, seed))
    valve = np.zeros(spectra, int)
    valve[(seconds % 1800 >= 600) & (seconds % 1800 < 690)] = 1
    valve[(seconds % 3600 >= 690) & (seconds % 3600 < 810)] = 2
    valve[seconds % 1800 >= 1500] = 3
    cps = cps * np.array([1.0, 0.1, 0.1, 1.5])[valve, None] + 5_000.0 * (valve == 2)[:, None]
    keep = np.exp(-1 / 2.0)
    cps = lfilter([1.0 - keep], [1.0, -keep], cps - cps[0], axis=0) + cps[0]
    source = 1.0 + 0.1 * np.sin(2 * np.pi * seconds / 30_000)
    return cps, {"seed": seed, "valve": valve, "source": source}


def false_plumes(spectra, seed, slow_noise=0.0, **more):
    cps, options = day(spectra, seed, slow_noise)
    return plumes(cps, **options, **more)


def daily_cycle(hours, duration_s, night_cps, fold, shape="sine", turbulence=0.0, seed=0):
    """Return the rates of air in which isoprene is `fold` times higher at noon, from and to these `hours`.

    The `shape` of the day is a "sine" with corners at 6 and 18 o'clock, a smooth "bell", or a "wave" in the
    logarithm. The turbulence is log-normal, and remembers 20 s.
    """
    hour = np.arange(hours[0] * 3600, hours[1] * 3600, duration_s) / 3600
    sun = np.sin(2 * np.pi * (hour - 6) / 24)
    level = {
        "sine": 1 + (fold - 1) * np.maximum(sun, 0),
        "bell": 1 + (fold - 1) * np.exp(-0.5 * ((hour % 24 - 12) / 2.5) ** 2),
        "wave": fold ** ((1 + sun) / 2),
    }[shape]
    cps = steady(hour.size)
    eddies = np.exp(turbulence * correlated_noise(hour.size, seed, 20.0 / duration_s))
    cps[:, NAMES.index("isoprene")] = night_cps * level * eddies
    return cps


def announced(level, trials, seed, slow_noise=0.0, duration_s=1.0, **options):
    """Return the share of plumes that are reported within 3 spectra.

    Each plume is 5 sigma high and 10 spectra long, on one ion of ten.
    Sigma is the whole scatter of the background: `level` counts, and a share `slow_noise` of them.
    """
    cps = steady(200 + 60 * trials, level)
    cps *= 1.0 + slow_noise * correlated_noise(cps.shape, seed)
    starts = 200 + 60 * np.arange(trials)
    for trial, start in enumerate(starts):
        cps[start : start + 10, trial % 10] += 5.0 * np.sqrt(level + (slow_noise * level) ** 2)
    reported = {
        (seq, name)
        for seq, e in events(cps / duration_s, seed=seed, duration_s=duration_s, **options)
        if e.type == "plume_onset"
        for name in e.data["ions"]
    }
    hits = [
        any((start + k, NAMES[trial % 10]) in reported for k in range(3))
        for trial, start in enumerate(starts)
    ]
    return float(np.mean(hits))

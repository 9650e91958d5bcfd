"""What a detector and its electronics do wrong. These are simple forms, not fitted to an instrument."""

import numpy as np

from ptrstream.model import Floats, Singles
from ptrstream_sim.detector import add_baseline
from ptrstream_sim.scenario import Detector


def distort(samples: Singles, detector: Detector, duration_s: float, rng: np.random.Generator) -> Singles:
    """Return the recorded `samples` with the detector's faults, in the order of the signal's path."""
    is_adc = detector.kind == "adc"
    is_linear = detector.nonlinear_gain == 1 and detector.clip_cps is None
    if is_linear and not (detector.undershoot or detector.wild_samples or (is_adc and detector.echo)):
        return samples
    ions = samples.astype(np.float64) * detector.ions_per_unit
    if detector.nonlinear_gain != 1:
        # The square keeps the detector linear for small signals, as a real one is within its range.
        load = (ions / (detector.nonlinear_cps * duration_s)) ** 2
        ions *= 1 + (detector.nonlinear_gain - 1) * load / (1 + load)
    if is_adc:
        add_echo(ions, detector)
    if detector.undershoot:
        with_tail = ions.copy()
        add_baseline(
            with_tail, 0.0, detector.undershoot, detector.undershoot_ns / detector.sample_interval_ns
        )
        ions -= with_tail - ions
    if detector.clip_cps is not None:
        np.minimum(ions, detector.clip_cps * duration_s, out=ions)
    if detector.wild_samples:
        count = rng.poisson(detector.wild_samples)
        signs = np.where(rng.random(count) < detector.wild_negative, -1.0, 1.0)
        ions[rng.integers(len(ions), size=count)] += signs * detector.wild_ions * rng.uniform(0.5, 1.5, count)
    return (ions / detector.ions_per_unit).astype(np.float32)


def add_echo(ions: Floats, detector: Detector) -> None:
    """Add a weak, delayed copy of the spectrum. A fraction of a sample's delay is shared between two."""
    if not detector.echo:
        return
    whole, fraction = divmod(detector.echo_delay_ns / detector.sample_interval_ns, 1.0)
    echo = detector.echo * ions
    for delay, share in ((int(whole), 1 - fraction), (int(whole) + 1, fraction)):
        if delay < len(ions):
            ions[delay:] += share * echo[: len(ions) - delay]

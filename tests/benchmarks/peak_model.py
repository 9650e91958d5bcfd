"""Compare the mass axis, the width curve and the peak shape with the truth, on crowded random instruments.

python -m tests.benchmarks.peak_model [FIRST_SEED LAST_SEED] [--details]
"""

import argparse
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ptrstream.config import Config
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.peak_shape import PeakPainter
from tests.benchmarks.honesty.instruments import draw_instrument
from tests.benchmarks.honesty.recording import _cached_spectra

AFTER_SPECTRA = (1, 16, 120)
_QUARTILES = (0.25, 0.5, 0.75)
_SAMPLES_PER_WIDTH = 200


class ModelErrors(NamedTuple):
    """The errors of a peak model. Those of axis and width are the RMS over the ions."""

    axis_fwhm: float
    axis_ppm: float
    residual_ppm: float
    """What the engine reports as `cal_residual_ppm`."""
    axis_in_errors: float
    """The error of the axis over the error that the correction states."""
    width_percent: float
    core_percent: float
    """The largest error of the cumulative shape within one width of the centre, in percent of the area."""
    tails_percent: float
    is_corrected: float


def model_errors(instrument, seq, extractor, residual_ppm, mz):
    """Return the errors at these m/z, for an extractor whose last spectrum was number `seq`.

    Centre and width are the median and the distance between the quartiles, which every shape has.
    """
    model, axis = extractor.fitted()[1], extractor.last_spectrum()[2]
    true_axis, time_s = instrument.truth(seq)[1].axis, seq * instrument.scenario.duration_s
    painter, u, cumulative = _true_shape(instrument.scenario, true_axis, time_s)
    apex = true_axis.index(mz * (1 + 1e-6 * instrument.wiggle_ppm(mz)))
    flight = apex - true_axis.b
    true_fwhm = true_axis.exponent * flight / painter.resolution(mz, time_s)
    true_low, true_middle, true_high = np.interp(_QUARTILES, cumulative, u)

    core = np.linspace(-1, 1, 801)
    low, middle, high = np.interp(_QUARTILES, CubicSpline(KNOTS, model.shape.cumulative)(core), core)
    centre = axis.index(model.correction.apparent_mz(mz))
    fwhm, scale = model.width.fwhm(centre - axis.b), (true_high - true_low) / (high - low)
    off = centre + middle * fwhm - apex - true_middle * true_fwhm
    off_ppm = 1e6 * off / (true_axis.exponent * flight)
    shape_error = np.abs(
        model.shape.cumulative - np.interp((KNOTS - middle) * scale + true_middle, u, cumulative)
    )
    return ModelErrors(
        _rms(off / true_fwhm),
        _rms(off_ppm),
        residual_ppm,
        _rms(off_ppm / model.correction.error_ppm_at(mz)),
        100 * _rms(fwhm / (scale * true_fwhm) - 1),
        100 * shape_error[np.abs(KNOTS) < 1].max(),
        100 * shape_error[np.abs(KNOTS) >= 1].max(),
        float(model.correction.shift_ppm.any()),
    )


def measure(scenario, after_spectra, *, mz=None, cache=False):
    """Return the `ModelErrors` after each of these numbers of spectra, by default at the listed ions."""
    instrument = Instrument(scenario)
    peaks = [replace(peak, low=None, high=None) for peak in instrument.setup.peaks]
    mz = np.array([peak.mz for peak in peaks]) if mz is None else mz
    extractor, errors = None, []
    spectra = _cached_spectra(instrument) if cache else (spectrum for spectrum, _ in instrument.run())
    for seq, spectrum in enumerate(spectra):
        extractor = extractor or TofExtractor(Config(), peaks, (), spectrum)
        rates = extractor.extract(spectrum)
        if seq + 1 in after_spectra:
            errors.append(model_errors(instrument, seq, extractor, rates.residual_ppm, mz))
    return errors


def _true_shape(scenario, axis, time_s):
    """Paint a faint peak at m/z 100 on fine samples. Return the painter, u and the cumulative shape."""
    painter = PeakPainter(scenario.shape, np.array([100.0]), np.zeros(1))
    flight = _SAMPLES_PER_WIDTH * float(painter.resolution(np.array([100.0]), time_s)[0]) / axis.exponent
    apex = 20 * _SAMPLES_PER_WIDTH
    ions = np.zeros(2 * apex)
    painter.paint(
        ions, np.ones(1), 1.0, replace(axis, a=flight / 100**axis.exponent, b=apex - flight), time_s
    )
    return painter, (np.arange(ions.size) + 0.5 - apex) / _SAMPLES_PER_WIDTH, np.cumsum(ions)


def _rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _row(label, values):
    return f"{label:<36}" + "".join(f"{value:>15.3f}" for value in values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 19])
    parser.add_argument("--details", action="store_true", help="print the last errors of each instrument")
    arguments = parser.parse_args()
    print(" " * 36 + "".join(f"{name:>15}" for name in ModelErrors._fields))
    groups = {"power law": [], "wiggle": []}
    for seed in range(arguments.seeds[0], arguments.seeds[-1] + 1):
        scenario = draw_instrument(seed).scenario
        errors = measure(scenario, AFTER_SPECTRA, cache=True)
        groups["wiggle" if scenario.axis.wiggle_ppm else "power law"].append(errors)
        if arguments.details:
            label = f"seed {seed}, R {scenario.shape.resolution:.0f}, {scenario.axis.wiggle_ppm:.0f} ppm"
            print(_row(label, errors[-1]))
    for name, errors in groups.items():
        for step, spectra in enumerate(AFTER_SPECTRA if errors else ()):
            for summary in (np.median, np.max):
                label = f"{len(errors)} {name}, {spectra} spectra, {summary.__name__}"
                print(_row(label, summary(np.array(errors)[:, step], axis=0)))


if __name__ == "__main__":
    main()

"""The command ``ptrstream inspect``."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.messages import say
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Flag, Spectrum

if TYPE_CHECKING:
    from ptrstream.campaign.inspection import TrialRun
    from ptrstream.formats.spectrum_file import SpectrumFile

_REACTOR_KEYS = ("voltage_v", "pressure_mbar", "temperature_c", "length_cm", "e_n_td")


def inspect(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="An instrument file, such as HDF5, RAW or mzML.")
    ],
) -> None:
    """Show what a file holds, and what is missing for ppb."""
    from ptrstream.campaign.inspection import trial_run
    from ptrstream.formats.files import open_file

    with open_file(path) as file:
        first = next(file.spectra())
        _print(_file_rows(file, first))
        if first.mz is not None:
            _print(_sparse_rows(file, first))
            return
        _print(_tof_rows(file, first))
        with compile_progress(say):
            trial = trial_run(file)
    print(f"\nWith no config, on the first {trial.spectra} spectra:")
    _print(_trial_rows(trial))


def _print(rows: Iterable[tuple[str, str]]) -> None:
    for label, text in rows:
        print(f"{label:<14}{one_line(text)}")


def _file_rows(file: SpectrumFile, first: Spectrum) -> Iterator[tuple[str, str]]:
    yield "file", str(file.path)
    yield "layout", file.layout_title
    yield "spectra", f"{len(file)} of {first.duration_s:.4g} s, from {iso_time(first.time_ns)}"


def _tof_rows(file: SpectrumFile, first: Spectrum) -> Iterator[tuple[str, str]]:
    from ptrstream.campaign.inspection import looks_like_vocus

    setup, axis = file.setup, first.axis
    interval = f" of {setup.sample_interval_s * 1e9:.4g} ns" if setup.sample_interval_s else ""
    recorded = f", of which {sum(b - a for a, b in setup.recorded)} were recorded" if setup.recorded else ""
    yield "samples", f"{len(first.samples)}{interval}{recorded}"
    yield "extractions", str(first.extractions or "not stated")
    yield "detector", (setup.detector or "").upper() or "not stated"
    yield "polarity", "positive" if setup.polarity > 0 else "negative"
    if axis is None:
        yield "mass axis", "none stored"
    else:
        mz_range = f"up to m/z {axis.mz(len(first.samples) - 1.0):.1f}"
        yield "mass axis", f"index = {axis.a:.7g} m^{axis.exponent:.7g} {axis.b:+.7g}, {mz_range}"
    formulas = sum(peak.ion is not None for peak in setup.peaks)
    yield "peak table", f"{len(setup.peaks)} peaks, {formulas} with a formula" if setup.peaks else "none"
    curve = ", ".join(f"{mz:g}: {factor:.3g}" for mz, factor in setup.transmission)
    yield "transmission", curve or "none; without [transmission] points, the duty cycle stands in"
    yield "reagent ions", ", ".join(f"m/z {ion.mz:g} x {ion.factor:g}" for ion in setup.reagents) or "none"
    yield "channels", str(len(file.channel_names) or "none")
    for name in file.channel_names:
        yield "", f"{name} = {first.channels.get(name, np.nan):.6g}"
    if looks_like_vocus(file):
        yield "note", 'this looks like a Vocus, which needs instrument.preset = "vocus" and a calibration'
    for note in file.notes:
        yield "note", note


def _sparse_rows(file: SpectrumFile, first: Spectrum) -> Iterator[tuple[str, str]]:
    from ptrstream.campaign.inspection import polarities

    assert first.mz is not None
    mz_range = f", m/z {first.mz[0]:.4f} to {first.mz[-1]:.4f}" if len(first.mz) else ""
    yield "points", f"{len(first.mz)} ({'centroids' if first.centroided else 'profile'}){mz_range}"
    yield "polarity", " and ".join("positive" if sign > 0 else "negative" for sign in polarities(file))
    resolution = first.setup.resolution_at_200
    yield "resolution", f"{resolution:.0f} at m/z 200" if resolution else "not stated"
    if len(first.mz):
        top = int(np.argmax(first.samples))
        yield "highest point", f"{first.samples[top]:.4g} at m/z {first.mz[top]:.4f}"
    yield "signal", "intensities, not counts"
    yield "ions", "those of a built-in list; `ptrstream survey` makes a list of this file's own"
    yield "ppb", "no"
    yield "missing", "a given or measured sensitivity, and reagent.ions to say what it is relative to"
    for note in file.notes:
        yield "note", note


def _trial_rows(trial: TrialRun) -> Iterator[tuple[str, str]]:
    last, state = trial.last, trial.instrument
    yield "ions", f"{len(last.method.ions)} listed, {np.isfinite(last.cps).sum()} with a count rate"
    if np.isfinite(last.residual_ppm):
        yield "calibration", f"residual {last.residual_ppm:.1f} ppm on {state.get('calibrants', 0):.0f} ions"
    if "resolution" in state:
        yield "resolution", f"{state['resolution']:.0f}"
    yield "reactor", ", ".join(f"{k} = {state[k]:.4g}" for k in _REACTOR_KEYS if k in state) or "unknown"
    yield "flags", last.flags.text or "none"
    for message in trial.messages:
        yield "note", message
    if known := np.isfinite(last.ppb).sum():
        yield "ppb", f"yes, for {known} ions; nothing is missing"
        yield "accuracy", "that of kinetics, with no background taken off; see [[modes]] and [standard.ppb]"
        return
    yield "ppb", "no"
    if last.flags & Flag.NO_REACTOR:
        keys = ", ".join(trial.missing_reactor_keys) or "plausible ones under [reactor]"
        yield "missing", f"reactor values: set {keys}, each a number or a channel"
    if last.flags & Flag.NO_REAGENT:
        yield "missing", "a reagent ion signal: set reagent.ions to one that these spectra hold"
    if last.flags & Flag.NO_AXIS:
        yield "missing", "a mass axis: none is stored, and none was found in the spectra"

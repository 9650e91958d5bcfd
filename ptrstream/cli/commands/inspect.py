"""``ptrstream inspect``."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ptrstream.cli.messages import compile_notice, say
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Flag, Result, Spectrum

if TYPE_CHECKING:
    from ptrstream.formats.hdf5.file import SpectrumFile
    from ptrstream.formats.orbitrap.scans import ScanFile

_TRIAL_SPECTRA = 10
_REACTOR_KEYS = ("voltage_v", "pressure_mbar", "temperature_c", "length_cm", "e_n_td")


def inspect(path: Annotated[Path, typer.Argument(metavar="FILE", help="An HDF5, RAW or mzML file.")]) -> None:
    """Show what a file holds, and what is missing for ppb."""
    from ptrstream.formats.files import open_file

    with open_file(path) as file:
        first = next(file.spectra())
        for label, text in _contents(file, first) if first.mz is None else _scan_contents(file, first):
            _print(label, text)
        if first.mz is not None:
            return

        # The engine itself is asked, so that this cannot disagree with what process and run do.
        from ptrstream.engine import Engine

        with compile_notice(say):
            trial = map(Engine().process, itertools.islice(file.spectra(), _TRIAL_SPECTRA))
            results = [result for result in trial if result is not None]
    print(f"\nWith no config, on the first {len(results)} spectra:")
    for label, text in _trial(results):
        _print(label, text)


def looks_like_vocus(file: SpectrumFile | ScanFile) -> bool:
    """Other Tofwerk instruments share its layout and ion guides, so only its own name counts."""
    names = (file.path.name, *file.channel_names)
    return file.layout == "tofdaq" and any(re.search("vocus|fimr", name, re.IGNORECASE) for name in names)


def _print(label: str, text: str) -> None:
    print(f"{label:<14}{one_line(text)}")


def _contents(file: SpectrumFile | ScanFile, first: Spectrum) -> Iterator[tuple[str, str]]:
    setup, axis = file.setup, first.axis
    yield "file", str(file.path)
    yield "layout", {"tofdaq": "TofDaq", "ionitof": "IoniTOF"}.get(file.layout, file.layout)
    yield "spectra", f"{len(file)} of {first.duration_s:.4g} s, from {iso_time(first.time_ns)}"
    interval = f" of {setup.sample_interval_s * 1e9:.4g} ns" if setup.sample_interval_s else ""
    held = f", of which {sum(b - a for a, b in setup.recorded)} were recorded" if setup.recorded else ""
    yield "samples", f"{len(first.samples)}{interval}{held}"
    yield "extractions", str(first.extractions or "not stated")
    yield "detector", (setup.detector or "").upper() or "not stated"
    yield "polarity", "positive" if setup.polarity > 0 else "negative"
    if axis is None:
        yield "mass axis", "none stored"
    else:
        reach = f"up to m/z {axis.mz(len(first.samples) - 1.0):.1f}"
        yield "mass axis", f"index = {axis.a:.7g} m^{axis.exponent:.7g} {axis.b:+.7g}, {reach}"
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


def _scan_contents(file: SpectrumFile | ScanFile, first: Spectrum) -> Iterator[tuple[str, str]]:
    assert first.mz is not None
    yield "file", str(file.path)
    yield "layout", "Thermo RAW" if file.layout == "raw" else "mzML"
    yield "spectra", f"{len(file)} of {first.duration_s:.4g} s, from {iso_time(first.time_ns)}"
    reach = f", m/z {first.mz[0]:.4f} to {first.mz[-1]:.4f}" if len(first.mz) else ""
    yield "points", f"{len(first.mz)} ({'centroids' if first.centroided else 'profile'}){reach}"
    scans = itertools.islice(file.salvage(), _TRIAL_SPECTRA)
    signs = {scan.setup.polarity for scan in scans if isinstance(scan, Spectrum)}
    yield "polarity", " and ".join("positive" if sign > 0 else "negative" for sign in sorted(signs))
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


def _trial(results: list[Result]) -> Iterator[tuple[str, str]]:
    from ptrstream.quantify.reactor import missing_keys

    last = results[-1]
    state = {key: value for key, value in last.instrument.items() if np.isfinite(value)}
    yield "ions", f"{len(last.method.ions)} listed, {np.isfinite(last.cps).sum()} with a count rate"
    if np.isfinite(last.residual_ppm):
        yield "calibration", f"residual {last.residual_ppm:.1f} ppm on {state.get('calibrants', 0):.0f} ions"
    if "resolution" in state:
        yield "resolution", f"{state['resolution']:.0f}"
    yield "reactor", ", ".join(f"{k} = {state[k]:.4g}" for k in _REACTOR_KEYS if k in state) or "unknown"
    yield "flags", last.flags.text or "none"
    events = (event for result in results for event in result.events if event.type != "peak_shape")
    for message in dict.fromkeys(event.message for event in events):
        yield "note", message
    if known := np.isfinite(last.ppb).sum():
        yield "ppb", f"yes, for {known} ions; nothing is missing"
        yield "accuracy", "that of kinetics, with no background taken off; see [[modes]] and [standard.ppb]"
        return
    yield "ppb", "no"
    if last.flags & Flag.NO_REACTOR:
        keys = ", ".join(missing_keys(state)) or "plausible ones under [reactor]"
        yield "missing", f"reactor values: set {keys}, each a number or a channel"
    if last.flags & Flag.NO_REAGENT:
        yield "missing", "a reagent ion signal: set reagent.ions to one that these spectra hold"
    if last.flags & Flag.NO_AXIS:
        yield "missing", "a mass axis: none is stored, and none was found in the spectra"

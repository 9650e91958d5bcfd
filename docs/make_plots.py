"""Draw the plots of the methods pages: ``python docs/make_plots.py``.

Each plot runs the real engine on spectra from the simulator, and shows the truth beside the result. The
simulator is seeded, so the same code gives the same plots. They are written to ``docs/methods/plots``.
"""

import csv
import io
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from ptrstream import Config, Engine, Event, Flag, Result, Spectrum
from ptrstream.cli import main as run_command
from ptrstream.engine import spectrum_view
from ptrstream.extract.view import SpectrumView
from ptrstream_sim.instrument import Instrument, Truth
from ptrstream_sim.scenario import Scenario
from ptrstream_sim.writers import write_file

Floats = NDArray[np.float64]

FOLDER = Path(__file__).parent / "methods" / "plots"
# A small figure with ordinary fonts stays legible on a phone.
WIDTH_INCH, HEIGHT_INCH, DOTS_PER_INCH = 4.6, 3.4, 150
# Readers with colour blindness can tell these colours apart.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#e69f00", "#009e73", "#999999"
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.1, "zorder": 5}

# Name: formula, and k in 1e-9 cm3/s.
COMPOUNDS = {
    "methanol": ("CH5O+", 2.2),
    "acetonitrile": ("C2H4N+", 4.0),
    "acetaldehyde": ("C2H5O+", 3.1),
    "acrylonitrile": ("C3H4N+", 4.2),
    "acetone": ("C3H7O+", 3.2),
    "isoprene": ("C5H9+", 2.0),
    "butanone": ("C4H9O+", 3.2),
    "benzene": ("C6H7+", 1.9),
    "toluene": ("C7H9+", 2.1),
    "xylenes": ("C8H11+", 2.3),
    "trimethylbenzenes": ("C9H13+", 2.4),
    "naphthalene": ("C10H9+", 2.6),
}
AMBIENT_PPB, STANDARD_PPB = 2.0, 10.0
VALVE_RULES = """
[[modes]]
name = "zero"
channel = "Valve monitor []"
equals = 1
[[modes]]
name = "calibration"
channel = "Valve monitor []"
equals = 2
"""


def make_scenario(changes: dict[str, dict[str, Any]] | None = None, **sections: Any) -> Scenario:
    """Describe a small instrument that samples `COMPOUNDS`.

    Args:
        changes: By name, the keys that differ for an ion. A new name adds an ion.
        sections: Keys of the scenario, as in docs/reference/simulator.md.
    """
    ions: dict[str, dict[str, Any]] = {
        name: {"ion": formula, "k": k, "ppb": AMBIENT_PPB, "calibration_ppb": STANDARD_PPB}
        for name, (formula, k) in COMPOUNDS.items()
    }
    for name, keys in (changes or {}).items():
        ions[name] = ions.get(name, {}) | keys
    defaults = {"seed": 1, "source": {"cps": 5e6}, "detector": {"samples": 84_000}}  # up to m/z 149
    listed = [{"name": name} | keys for name, keys in ions.items()]
    return Scenario.model_validate(defaults | sections | {"ions": listed})


def calibration_config(standard: Sequence[str]) -> str:
    """Return a config, as TOML, for the simulator's valves and a standard of these compounds."""
    return VALVE_RULES + "[standard.ppb]\n" + "".join(f"{name} = {STANDARD_PPB}\n" for name in standard)


def zero_and_calibration(start_s: float, duration_s: float, **repeat: float) -> list[dict[str, Any]]:
    """Return the valves for a zero that is followed by a calibration of the same length."""
    return [
        {"mode": "zero", "start_s": start_s, "duration_s": duration_s, **repeat},
        {"mode": "calibration", "start_s": start_s + duration_s, "duration_s": duration_s, **repeat},
    ]


@dataclass
class SimulatedRun:
    """The spectra of a scenario, with the truth and the engine's result for each."""

    engine: Engine
    spectra: list[Spectrum]
    truths: list[Truth]
    results: list[Result]

    @property
    def time_s(self) -> Floats:
        return np.array([(truth.time_ns - self.truths[0].time_ns) / 1e9 for truth in self.truths])

    def column(self, name: str) -> int:
        """Return the place of an ion in the arrays of a result."""
        return [ion.name for ion in self.results[0].method.ions].index(name)

    def values(self, quantity: str, name: str) -> Floats:
        """Return an ion's "ppb" or "cps" in every result."""
        column = self.column(name)
        return np.array([getattr(result, quantity)[column] for result in self.results], np.float64)

    def true(self, quantity: str, name: str) -> Floats:
        """Return an ion's true "inlet_ppb" or "cps" in every spectrum."""
        return np.array([getattr(truth, quantity)[name] for truth in self.truths])

    def events(self, kind: str) -> list[Event]:
        return [event for result in self.results for event in result.events if event.type == kind]

    def last_spectrum(self) -> tuple[Floats, SpectrumView]:
        """Return the m/z of each sample of the last spectrum, and what the live page would draw."""
        view, axis = spectrum_view(self.engine), self.results[-1].axis
        assert isinstance(view, SpectrumView) and axis
        return np.asarray(axis.mz(np.arange(view.signal.size, dtype=np.float64))), view


def simulate(scenario: Scenario, config: str = "", *, like_vendor: bool = False) -> SimulatedRun:
    """Run a scenario through the engine, with a config given as TOML."""
    engine = Engine(Config.model_validate(tomllib.loads(config)), like_vendor=like_vendor)
    run = SimulatedRun(engine, [], [], [])
    for spectrum, truth in Instrument(scenario).run():
        result = engine.process(spectrum)
        assert result
        run.spectra.append(spectrum)
        run.truths.append(truth)
        run.results.append(result)
    return run


def expected_cps(scenario: Scenario, **baseline: float) -> Floats:
    """Return the last spectrum without noise, in cps per sample, with these keys of its baseline."""
    keys = scenario.model_dump(exclude_unset=True)
    keys["detector"] |= {"noise": False}
    keys["baseline"] = keys.get("baseline", {}) | baseline
    spectrum, _ = Instrument(Scenario.model_validate(keys)).measure(scenario.spectra - 1)
    return spectrum.samples.astype(np.float64) / scenario.duration_s


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Return an empty figure with panels above each other."""
    figure = Figure(figsize=(WIDTH_INCH, HEIGHT_INCH * (1 + 0.7 * (panels - 1))), layout="constrained")
    for panel in range(panels):
        axes = figure.add_subplot(panels, 1, panel + 1)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def label(axes: Axes, x: str, y: str) -> None:
    """Name the axes, and put the legend above them, where it hides no data."""
    axes.set(xlabel=x, ylabel=y)
    axes.legend(loc="lower left", bbox_to_anchor=(-0.1, 1.0), ncols=2, frameon=False, columnspacing=1.0)


def dead_time() -> Figure:
    """Raise one ion on a TDC until it saturates."""
    scenario = make_scenario(
        {"toluene": {"ppb": None, "calibration_ppb": 0, "cps": 500}},
        spectra=45,
        source={"cps": 1e6},
        detector={"kind": "tdc", "samples": 84_000},
        plumes=[{"start_s": 15, "duration_s": 60, "add": {"toluene": 110_000}}],
    )
    run = simulate(scenario)
    true, corrected = run.true("cps", "toluene") / 1e3, run.values("cps", "toluene") / 1e3
    recorded = simulate(scenario, like_vendor=True).values("cps", "toluene") / 1e3
    flagged = np.array([bool(r.ion_flags[run.column("toluene")] & Flag.SATURATED) for r in run.results])
    figure, (axes,) = new_figure()
    axes.plot(true, true, label="truth", **TRUTH)
    axes.plot(true, recorded, "s", color=ORANGE, markersize=4, label="as recorded")
    axes.plot(true[~flagged], corrected[~flagged], "o", color=BLUE, markersize=5, label="corrected")
    axes.plot(true[flagged], corrected[flagged], "x", color=BLUE, label="flagged saturated")
    label(axes, "True count rate (1,000 cps)", "Measured (1,000 cps)")
    return figure


def mass_axis() -> Figure:
    """Let the mass axis drift, wander and jump."""
    drift = {"drift_ppm_per_min": 25, "wander_ppm": 12, "wander_period_s": 70, "stored_error_ppm": -20}
    run = simulate(make_scenario(spectra=150, axis=drift | {"jumps": [{"at_s": 90, "ppm": 60}]}))

    def shift_ppm(items: Sequence[Truth | Result | Spectrum]) -> Floats:
        """Return where each axis expects m/z 100, read on the first true axis."""
        places = np.array([item.axis.index(100.0) if item.axis else np.nan for item in items])
        return np.asarray((run.truths[0].axis.mz(places) / 100.0 - 1.0) * 1e6)

    figure, (axes,) = new_figure()
    axes.plot(run.time_s, shift_ppm(run.truths), label="truth", **TRUTH)
    axes.plot(run.time_s, shift_ppm(run.results), ".", color=BLUE, label="fitted")
    axes.plot(run.time_s, shift_ppm(run.spectra), color=ORANGE, label="stored in the file")
    label(axes, "Time (s)", "Shift at m/z 100 (ppm)")
    return figure


def peak_shape() -> Figure:
    """Measure a peak shape that has a long tail."""
    scenario = make_scenario(spectra=70, shape={"kind": "tailed", "skew": 1.5})
    run = simulate(scenario)
    measured = run.events("peak_shape")[0].data
    # The true shape is one peak of the spectrum without noise and baseline.
    spectrum = expected_cps(scenario, cps=0.0, behind_peaks=0.0)
    apex = float(run.truths[-1].axis.index(run.results[0].method.ions[run.column("toluene")].mz))
    samples = np.arange(round(apex) - 60, round(apex) + 100)
    heights = spectrum[samples] / spectrum[samples].max()
    fine = np.linspace(samples[0], samples[-1], 20_000)
    width = np.ptp(fine[np.interp(fine, samples, heights) > 0.5])
    u = (samples - apex) / width
    # The engine counts widths from its centroid, which the tail pulls a little away from the apex.
    measured_u, density = np.array(measured["u"]), np.array(measured["density"])
    top = density > 0.8 * density.max()
    curvature, slope, _ = np.polyfit(measured_u[top], density[top], 2)
    figure, (axes,) = new_figure()
    axes.semilogy(u, heights, label="truth", **TRUTH)
    axes.semilogy(
        measured_u + slope / (2 * curvature), density / density.max(), ".", color=BLUE, label="measured"
    )
    axes.semilogy(u, 0.5 ** ((2 * u) ** 2), color=ORANGE, label="Gaussian")
    axes.set(xlim=(-2, 4), ylim=(1e-3, 1.4))
    label(axes, "Distance from the apex (FWHM)", "Height (share of the apex)")
    return figure


def baseline() -> Figure:
    """Show the raised baseline behind a large peak."""
    scenario = make_scenario(
        {"acetone": {"ppb": 150}},
        spectra=12,
        duration_s=10,
        baseline={"cps": 20_000, "behind_peaks": 0.04, "decay_us": 0.4},
    )
    mz, view = simulate(scenario).last_spectrum()
    true = expected_cps(scenario) - expected_cps(scenario, cps=0.0, behind_peaks=0.0)
    shown = np.flatnonzero((mz > 54.5) & (mz < 74.5))
    figure, (axes,) = new_figure()
    axes.semilogy(mz[shown], view.signal[shown], color="#cccccc", linewidth=0.6, label="one spectrum")
    axes.semilogy(mz[shown], view.baseline(shown), color=BLUE, linewidth=2, label="estimated baseline")
    axes.semilogy(mz[shown], true[shown], label="true baseline", **TRUTH)
    axes.set(ylim=(0.08, None), xticks=range(55, 75, 5))
    label(axes, "m/z", "Signal (cps per sample)")
    return figure


def overlap() -> Figure:
    """Raise a large peak beside a small one: isoprene beside furan, at a low resolution."""

    def run_with(isoprene_listed: bool) -> SimulatedRun:
        scenario = make_scenario(
            {"furan": {"ion": "C4H5O+", "k": 1.7, "ppb": 2.0}, "isoprene": {"listed": isoprene_listed}},
            spectra=60,
            duration_s=5,
            shape={"resolution": 2800},
            plumes=[{"start_s": 100, "duration_s": 390, "add": {"isoprene": 12}}],
        )
        return simulate(scenario)

    run = run_with(isoprene_listed=True)
    mz, view = run.last_spectrum()
    shown = np.flatnonzero((mz > 68.98) & (mz < 69.14))
    figure, (upper, lower) = new_figure(panels=2)
    upper.plot(mz[shown], view.signal[shown], ".", color=GREY, label="last spectrum")
    for name, colour in (("furan", BLUE), ("isoprene", GREEN)):
        curve = view.curve(run.column(name), int(shown[0]), int(shown[-1]) + 1)
        assert curve is not None
        upper.plot(mz[shown], curve, color=colour, label=f"fitted {name}")
    upper.set(xticks=[69.0, 69.05, 69.1])
    label(upper, "m/z", "Signal (cps per sample)")

    without = run_with(isoprene_listed=False).values("cps", "furan")
    lower.plot(run.time_s, run.true("cps", "furan"), label="truth", **TRUTH)
    lower.plot(run.time_s, run.values("cps", "furan"), "o", color=BLUE, label="isoprene listed")
    lower.plot(run.time_s, without, ".", color=ORANGE, label="isoprene not listed")
    lower.set(ylim=(0, 250))
    label(lower, "Time (s)", "Furan (cps)")
    return figure


def calibration() -> Figure:
    """Correct a background, and a sensitivity that is 35% below that of kinetics."""
    scenario = make_scenario(
        {"acetone": {"ppb": 4.0, "background_ppb": 4.5}},
        spectra=100,
        duration_s=3,
        reactor={"efficiency": 0.65},
        valves=zero_and_calibration(start_s=75, duration_s=60),
    )
    run = simulate(scenario, calibration_config(["acetone", "benzene", "toluene"]))
    figure, (axes,) = new_figure()
    for mode, start_s, colour in (("zero", 75, "#dcecf5"), ("calibration", 135, "#fbefd5")):
        axes.axvspan(start_s, start_s + 60, color=colour, linewidth=0)
        axes.text(start_s + 30, 11.2, mode, horizontalalignment="center", fontsize="small")
    axes.plot(run.time_s, run.true("inlet_ppb", "acetone"), drawstyle="steps-post", label="truth", **TRUTH)
    axes.plot(run.time_s, run.values("ppb", "acetone"), ".", color=BLUE, label="live values")
    axes.set(ylim=(-0.6, 12.3))
    label(axes, "Time (s)", "Acetone (ppb)")
    return figure


def sensitivity_curve() -> Figure:
    """Calibrate an instrument that cuts off low masses, without giving the engine its transmission."""
    grid_mz = np.arange(15.0, 155.0, 5.0)
    # The duty cycle, times a cutoff at m/z 40 that lets a part of the reagent ions through.
    transmission = np.sqrt(grid_mz) * (0.35 + 0.65 / (1.0 + np.exp((40.0 - grid_mz) / 7.0)))
    scenario = make_scenario(
        spectra=24,
        duration_s=20,
        source={"cps": 2e6, "cluster_ratio": 0.001},
        transmission=list(zip(grid_mz, transmission, strict=True)),
        stored={"transmission": False},
        valves=zero_and_calibration(start_s=120, duration_s=160),
    )
    standard = ["methanol", "acetonitrile", "acetone", "benzene", "xylenes", "naphthalene"]
    run = simulate(scenario, calibration_config(standard))
    columns = [run.column(name) for name in COMPOUNDS]
    mz = np.array([run.results[0].method.ions[column].mz for column in columns])
    k = np.array([k for _, k in COMPOUNDS.values()])
    before, after = run.results[5].quality, run.results[-1].quality
    assert before and after
    # ncps is the rate at 2 mbar and 1e6 cps of H3O+, which is measured at its 18O isotopologue.
    truth = run.truths[-1]
    reagent_cps = truth.cps["H3[18O]+"] * run.results[-1].method.reagents[0].factor
    to_ncps = 1e6 / reagent_cps * 2.0 / scenario.reactor.pressure_mbar
    true = np.array([truth.cps[name] * to_ncps / truth.ppb[name] for name in COMPOUNDS]) / k
    fitted, in_standard = after.sensitivity[columns] / k, np.isin(list(COMPOUNDS), standard)
    figure, (axes,) = new_figure()
    axes.plot(mz, true, label="truth", **TRUTH)
    axes.plot(mz, before.sensitivity[columns] / k, color=ORANGE, label="from kinetics")
    axes.plot(mz[in_standard], fitted[in_standard], "s", color=GREEN, label="standards")
    axes.plot(mz[~in_standard], fitted[~in_standard], "o", color=BLUE, label="from the curve")
    axes.set(ylim=(0, None))
    label(axes, "m/z", "Sensitivity / k\n(ncps/ppb per 1e-9 cm³/s)")
    return figure


def plumes() -> Figure:
    """Find a strong and a weak plume on a background that drifts."""
    scenario = make_scenario(
        {"benzene": {"ppb": 1.0}},
        spectra=240,
        reactor={"efficiency_change_per_min": 0.04},
        plumes=[
            {"start_s": 70, "duration_s": 30, "add": {"benzene": 1.5}},
            {"start_s": 170, "duration_s": 20, "add": {"benzene": 0.45}},
        ],
    )
    run = simulate(scenario)
    figure, (axes,) = new_figure()
    axes.plot(run.time_s, run.true("cps", "benzene"), label="truth", **TRUTH)
    axes.plot(run.time_s, run.values("cps", "benzene"), ".", color=BLUE, markersize=4, label="measured")
    for number, event in enumerate(run.events("plume")):
        start_s, end_s = (
            datetime.fromisoformat(event.data[key]).timestamp() - run.truths[0].time_ns / 1e9
            for key in ("start", "end")
        )
        axes.axvspan(start_s, end_s, color="#f8dfa8", linewidth=0, label="" if number else "reported plume")
    label(axes, "Time (s)", "Benzene (cps)")
    return figure


def reprocessing() -> Figure:
    """Compare live and final values while the sensitivity falls by 6% an hour."""
    scenario = make_scenario(
        {"acetone": {"ppb": 5.0, "background_ppb": 0.5}},
        spectra=215,
        duration_s=120,
        reactor={"efficiency_change_per_min": -0.001},
        valves=zero_and_calibration(start_s=0, duration_s=480, every_s=7200),
    )
    config = calibration_config(["acetone", "benzene", "toluene"])
    run = simulate(scenario, config)
    with tempfile.TemporaryDirectory() as name:
        raw, settings, table = (Path(name, file) for file in ("raw.h5", "station.toml", "final.csv"))
        write_file(raw, run.spectra)
        settings.write_text(config, "utf-8")
        status = run_command(
            ["process", str(raw), "--config", str(settings), "--finalize", "--out", str(table)]
        )
        assert status == 0
        rows = list(csv.DictReader(table.read_text("utf-8").splitlines()))
    # In a data file, the simulator puts the formula after the name.
    (column,) = (heading for heading in rows[0] if heading.startswith("acetone"))
    final = np.array([float(row[column]) for row in rows])
    ambient = np.array([truth.mode == "ambient" for truth in run.truths])
    hours = run.time_s / 3600
    figure, (axes,) = new_figure()
    axes.plot(hours[ambient], run.true("inlet_ppb", "acetone")[ambient], label="truth", **TRUTH)
    axes.plot(hours[ambient], run.values("ppb", "acetone")[ambient], ".", color=ORANGE, label="live values")
    axes.plot(hours[ambient], final[ambient], ".", color=BLUE, label="final values")
    for number, event in enumerate(run.events("calibration")):
        hour = (event.time_ns - run.truths[0].time_ns) / 3600e9
        axes.axvline(hour, color=GREY, linewidth=0.8, label="" if number else "calibration")
    label(axes, "Time (h)", "Acetone (ppb)")
    return figure


PLOTS: dict[str, Callable[[], Figure]] = {
    "dead-time": dead_time,
    "mass-axis": mass_axis,
    "peak-shape": peak_shape,
    "baseline": baseline,
    "overlap": overlap,
    "calibration": calibration,
    "sensitivity-curve": sensitivity_curve,
    "plumes": plumes,
    "reprocessing": reprocessing,
}


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with few colours, which keeps the file small."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=DOTS_PER_INCH)
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for plot_name, draw in PLOTS.items():
        save(draw(), FOLDER / f"{plot_name}.png")

"""Run the engine on the synthetic instrument, and keep the truth beside the results."""

from dataclasses import dataclass

import numpy as np

from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.quantify.quantifier import Quantifier
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario

AIR = [
    {"name": name, "ion": ion, "cps": cps}
    for name, ion, cps in [
        ("methanol", "CH5O+", 8000),
        ("acetaldehyde", "C2H5O+", 5000),
        ("acetone", "C3H7O+", 12000),
        ("isoprene", "C5H9+", 3000),
        ("benzene", "C6H7+", 2000),
        ("toluene", "C7H9+", 1500),
        ("monoterpenes", "C10H17+", 1500),
    ]
]


def scenario(ions=AIR, **settings):
    return Scenario.model_validate({"spectra": 30, "ions": ions, **settings})


@dataclass
class Run:
    results: list
    truths: list

    def column(self, name, values="cps"):
        place = [ion.name for ion in self.results[0].method.ions].index(name)
        return np.array([getattr(result, values)[place] for result in self.results])

    def truth(self, name, values="cps"):
        return np.array([getattr(truth, values)[name] for truth in self.truths])

    def bias(self, name, values="cps", rows=slice(None)):
        return self.column(name, values)[rows].sum() / self.truth(name, values)[rows].sum() - 1

    def mass_error_ppm(self, mz):
        pairs = zip(self.results, self.truths, strict=True)
        return np.array([1e6 * (result.axis.mz(truth.axis.index(mz)) / mz - 1) for result, truth in pairs])

    def flagged(self, flag):
        return [row for row, result in enumerate(self.results) if result.flags & flag]

    def events(self, kind):
        return [event for result in self.results for event in result.events if event.type == kind]

    def quality(self, name, field, row=-1):
        result = self.results[row]
        return getattr(result.quality, field)[[ion.name for ion in result.method.ions].index(name)]

    def error(self, name, rows=slice(None)):
        """Return the error of the mean ppb, relative to what was in the inlet."""
        return self.column(name, "ppb")[rows].sum(dtype=float) / self.truth(name, "inlet_ppb")[rows].sum() - 1

    @property
    def messages(self):
        """Return the messages that a user sees. The record of the peak shape is not among them."""
        events = (event for result in self.results for event in result.events)
        return [event.message for event in events if event.type != "peak_shape"]


def run(scene, config=None, *, change=None, **options):
    """Run the engine on a scenario. `change` may alter each spectrum before the engine gets it."""
    engine = Engine(Config.model_validate(config or {}), **options)
    results, truths = [], []
    for spectrum, truth in Instrument(scene).run():
        results.append(engine.process(change(spectrum) if change else spectrum))
        truths.append(truth)
    return Run(results, truths)


def run_signals(scene, config=None, *, change=None, stage=None, rows=None):
    """Like `run`, but without spectra and a hundred times faster. `rows` selects the spectra."""
    stage = stage or Quantifier(Config.model_validate(config or {}), False)
    results, truths = [], []
    for signals, truth in map(Instrument(scene).signals, range(scene.spectra) if rows is None else rows):
        results.append(stage.process(change(signals) if change else signals).result)
        truths.append(truth)
    return Run(results, truths)

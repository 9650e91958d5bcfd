"""Hand-built signals of Taipale's drift tube, with his Eq. 10 as the truth, and no noise."""

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.model import NO_FLAGS, Basis, Origin, Peak, Reagent, Signals
from ptrstream.quantify.quantifier import Quantifier

REACTOR = {"length_cm": 9.5, "voltage_v": 450, "pressure_mbar": 2.0, "temperature_c": 50}
DENSITY = 200.0 / (1.380649e-23 * 323.15) * 1e-6
# ncps per ppb at k = 1e-9 cm3/s and the primary ion's transmission.
PER_K = 1e-3 * 1e-9 * 9.5 / (2.8 * 2.6868e19) * DENSITY**2 / (450 / 9.5)
FLAT = ((1.0, 1.0), (1000.0, 1.0))
REAGENTS = (Reagent(21.022, 487), Reagent(39.033, 243))


def peak(name, ion, k=None, **more):
    return Peak(name, parse_ion(ion).mz, ion, k, **more)


class Bench:
    """Measures given rates, in ncps. The primary ion has 1e6 cps, and its cluster `cluster` times that."""

    def __init__(self, peaks, points=FLAT, cluster=0.0, **settings):
        modes = [{"name": "calibration", "channel": "valve", "equals": 1, "settle_s": 0}]
        self.config = Config.model_validate({"reactor": REACTOR, "modes": modes} | settings)
        self.basis = Basis(tuple(peaks), REAGENTS, points)
        self.stage = Quantifier(self.config, False)
        self.reagents = np.array([1e6 / 487, 1e6 * cluster / 243], np.float32)
        self.events, self.seq = [], 0

    def measure(self, rates, **channels):
        cps = np.array([rates.get(peak.name, 0.0) for peak in self.basis.peaks], np.float32)
        self.seq += 1
        self.result, _ = self.stage.process(
            Signals(
                *("run", self.seq, self.seq * 10**9, 1.0, NO_FLAGS, None, np.nan, self.basis),
                *(cps, 0.002 * cps + 1e-4, np.zeros(cps.size, np.uint32)),
                *(self.reagents, 1e-3 * self.reagents + 1e-3, {}, {"valve": 0.0} | channels),
            )
        )
        self.events += self.result.events
        return self.by_name(self.result.ppb)

    def calibrate(self, rates, **channels):
        """Measure a calibration, and return the record of its curve."""
        for _ in range(12):
            self.measure(rates, valve=1.0, **channels)
        self.measure({}, **channels)
        return [event for event in self.events if event.type == "calibration"][-1].data["curve"]

    def by_name(self, values):
        return {ion.name: value for ion, value in zip(self.result.method.ions, values.tolist(), strict=True)}

    def origin(self, name):
        return Origin(self.by_name(self.result.quality.origin)[name])

    def has_message(self, words):
        return any(words in event.message for event in self.events)

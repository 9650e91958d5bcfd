"""Draw a whole instrument from a seed: analyser, detector, air, peak list, plumes and faults."""

import math
from dataclasses import dataclass

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream_sim.chemistry import transmission
from ptrstream_sim.scenario import Scenario, with_one_13c
from tests.benchmarks.honesty.air import ALWAYS_LISTED, FRAGMENTS, SOURCE_RATIOS, draw_air, log_uniform

SPECTRA = 120
FAULT_CHANCES = {
    "unlisted": 1.0,
    "planted": 0.7,
    "source_ions": 0.8,
    "fragment": 0.8,
    "nonlinear": 0.35,
    "clipping": 0.25,
    "echo": 0.25,
    "undershoot": 0.3,
    "wild": 0.2,
    "widening": 0.3,
    "wiggle": 0.35,
    "pulses": 0.3,
    "jump": 0.1,
}
ADC_ONLY = ("nonlinear", "clipping", "undershoot", "wild", "pulses")
ONE_PEAK_WIDTHS = 0.3
"""Closer compounds make one peak, as isomers do. Unless asked, only the stronger of them is drawn."""
MAX_ADDED_PPB = 2200
"""In all plumes together. More would use up 5% of the reagent ions, and start reactions that the simulator
does not have. A flag for that would be right, but would count as needless."""
_KNEE_MZ = 20
_REACTED_PER_PPB_AND_K = 0.5e-5  # in the default reactor
_TRANSMISSION = (
    (19, 0.25),
    (21, 0.27),
    (37, 0.45),
    (39, 0.47),
    (59, 0.62),
    (93, 0.8),
    (137, 0.93),
    (205, 1.0),
)


@dataclass(frozen=True)
class Drawn:
    scenario: Scenario
    faults: tuple[str, ...]
    own_table: bool
    """Whether the list is the file's table, with its wide windows, or a user's list of formulas."""


def draw_instrument(seed, *, without=(), inseparable=False, spectra=SPECTRA):
    """Return the instrument of a seed. Leaving out the faults in `without` changes nothing else."""
    return _Draw(seed, without, inseparable, spectra).drawn()


class _Draw:
    def __init__(self, seed, without, inseparable, spectra):
        self.seed, self.spectra = seed, spectra
        self.settings = {"name": f"seed {seed}", "seed": seed, "spectra": spectra}
        self._draw_analyser(self._rng("analyser"))
        chosen = [name for name, chance in FAULT_CHANCES.items() if self._rng(f"{name}?").random() < chance]
        chosen = [name for name in chosen if self.is_adc or name not in ADC_ONLY]
        self.faults = tuple(name for name in chosen if name not in without)
        self._draw_ions(self._rng("ions"), inseparable)
        needs_large_peak = {"nonlinear", "clipping", "echo", "undershoot", "widening"} & set(chosen)
        self._draw_plumes(self._rng("plumes"), bool(needs_large_peak))
        self._add_fragments(self._rng("fragments"))
        for name in self.faults:
            if name not in ("unlisted", "fragment"):
                getattr(self, f"_add_{name}")(self._rng(name))

    def drawn(self):
        ions = {
            name: ion
            for name, ion in self.ions.items()
            if ion["listed"] or "unlisted" in self.faults or name == "C3H3+" or "mz" in ion
        }
        for plume in self.plumes:
            plume["add"] = {name: ppb for name, ppb in plume["add"].items() if name in ions}
        rows = [{"name": name, **ion} for name, ion in ions.items()]
        scenario = Scenario.model_validate({**self.settings, "ions": rows, "plumes": self.plumes})
        return Drawn(scenario, self.faults, self._rng("table").random() < 0.2)

    def _rng(self, purpose):
        """Each part has its own random numbers, so that a change in one leaves the others as they were."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def _draw_analyser(self, rng):
        self.resolution = rng.uniform(3000, 6000) if rng.random() < 0.7 else log_uniform(rng, 1000, 12_000)
        self.duration_s = float(
            rng.choice([0.1, 0.2, 0.5, 1, 2, 5, 10], p=[0.15, 0.1, 0.1, 0.35, 0.1, 0.1, 0.1])
        )
        self.highest_mz = rng.uniform(190, 330)
        self.is_adc = self.seed % 4 != 3  # by turns, so that a few seeds are a fair mix
        samples_per_width = rng.uniform(3.5, 9 if self.resolution < 7000 else 5)  # at m/z 100
        self.a = 2 * samples_per_width * 100 / self._width(100) / math.sqrt(100)
        b = -self.a * rng.uniform(0.1, 3)
        samples = int(self.a * math.sqrt(self.highest_mz + 4) + b)
        # A longer flight path gives a higher resolution.
        interval_ns = round(1750 * math.sqrt(self.resolution / 5000) / self.a, 3)
        period_us = math.ceil(1.1 * (samples - b) * interval_ns / 1000)
        detector = {"samples": samples, "sample_interval_ns": interval_ns, "period_us": period_us}
        if self.is_adc:
            detector |= {"pulse_spread": rng.uniform(0.2, 0.6), "ions_per_unit": log_uniform(rng, 0.03, 1)}
            self.source_cps = log_uniform(rng, 3e6, 1e8)
        else:
            detector |= {"kind": "tdc", "dead_time_ns": rng.uniform(10, 20)}
            # A TDC is simulated ion by ion, so a long spectrum gets a weak source.
            self.source_cps = min(log_uniform(rng, 6e5, 3e6), 5e6 / self.duration_s)
        kind = str(rng.choice(["tailed", "two_sided", "gaussian"], p=[0.65, 0.25, 0.1]))
        skews = {"tailed": {"skew": rng.uniform(0.4, 1.3)}, "two_sided": {"skew": rng.uniform(0.1, 0.6)}}
        minutes = SPECTRA * self.duration_s / 60
        self.points = _TRANSMISSION if rng.random() < 0.5 else ()
        self.settings |= {
            "duration_s": self.duration_s,
            "transmission": self.points,
            "detector": detector,
            "shape": {
                "kind": kind,
                **skews.get(kind, {}),
                "hump": rng.uniform(0.002, 0.008) * (rng.random() < 0.5),
                "resolution": self.resolution,
                "knee_mz": _KNEE_MZ,
                "resolution_change_per_min": rng.normal(0, 0.001),
            },
            "axis": {
                "a": self.a,
                "b": b,
                "stored_error_ppm": rng.normal(0, 80),
                "drift_ppm_per_min": rng.normal(0, 3),
                "wander_ppm": rng.uniform(0, 10),
                "wander_period_s": rng.uniform(200, 1200),
            },
            "baseline": {
                "cps": self.source_cps * log_uniform(rng, 1e-4, 1e-2),
                "behind_peaks": log_uniform(rng, 5e-4, 1e-2),
                "decay_us": log_uniform(rng, 0.1, 1),
            },
            "source": {
                "cps": self.source_cps,
                "cluster_ratio": log_uniform(rng, 0.01, 0.15),
                "o2_ratio": log_uniform(rng, 0.005, 0.04),
                "no_ratio": log_uniform(rng, 5e-4, 5e-3),
                "change_per_min": rng.normal(0, min(0.005, 0.03 / minutes)),
            },
        }

    def _width(self, mz):
        """Return the full width at half maximum, in m/z."""
        return mz * math.sqrt(1 + _KNEE_MZ / mz) / self.resolution

    def _draw_ions(self, rng, inseparable):
        ppb = draw_air(rng, int(rng.integers(250, 550)), self.highest_mz)
        self.mz = {}
        for ion in sorted(ppb, key=lambda ion: (ion not in ALWAYS_LISTED, -ppb[ion])):
            if inseparable or self._is_clear(parse_ion(ion).mz, self.mz):
                self.mz[ion] = parse_ion(ion).mz
        # Strong ions are likelier to be listed. A few listed ones are not in the air at all.
        notice = {ion: math.log(ppb[ion]) + rng.normal(0, 1.5) for ion in self.mz}
        by_notice = sorted(notice, key=notice.get, reverse=True)
        listed = {*by_notice[: round(rng.uniform(0.5, 0.98) * len(by_notice))], *ALWAYS_LISTED}
        self.ions = {}
        for ion in self.mz:
            is_absent = rng.random() < 0.02 and ion in listed and ppb[ion] < 0.3
            k = round(rng.uniform(1.8, 3.6), 2)
            self.ions[ion] = {"ion": ion, "ppb": ppb[ion] * (not is_absent), "k": k, "listed": ion in listed}
        if rng.random() < 0.35:
            strongest = sorted(listed & set(ppb), key=ppb.get, reverse=True)[: rng.integers(5, 30)]
            for ion in dict.fromkeys([*strongest, "C3H7O+", "C5H9+"]):
                # Nobody lists an isotopologue that is one peak with another listed ion.
                if (heavy := with_one_13c(ion)) and self._is_clear(parse_ion(heavy).mz, listed):
                    self.ions[ion]["listed_13c"] = True

    def _is_clear(self, mz, others):
        reach = ONE_PEAK_WIDTHS * self._width(mz)
        return all(abs(mz - self.mz[other]) >= reach for other in others)

    def _draw_period(self, rng):
        length = rng.integers(8, 50) * self.spectra / SPECTRA
        return {
            "start_s": rng.uniform(0.03, 0.85) * self.spectra * self.duration_s,
            "duration_s": length * self.duration_s,
            "shape": "bell" if rng.random() < 0.7 else "square",
        }

    def _draw_plumes(self, rng, needs_large_peak):
        self.plumes = []
        for _ in range(rng.integers(1, 4)):
            share, strength = rng.uniform(0.03, 0.25), log_uniform(rng, 0.5, 6)
            add = {
                name: min(ion["ppb"] * strength * rng.lognormal(0, 1), 50)
                for name, ion in self.ions.items()
                if rng.random() < share
            }
            self.plumes.append({**self._draw_period(rng), "add": add})
        # One compound at ppm levels, as in breath, a culture's headspace or a solvent's plume.
        self.large = str(
            rng.choice(["C3H7O+", "C5H9+", "CH5O+", "C2H5O+", "C7H9+"], p=[0.4, 0.3, 0.1, 0.1, 0.1])
        )
        room_ppb = max(MAX_ADDED_PPB - sum(sum(plume["add"].values()) for plume in self.plumes), 200)
        # Isoprene brings up to three quarters as much again in fragments.
        self.large_ppb = room_ppb * log_uniform(rng, 0.25, 1) / (1.75 if self.large == "C5H9+" else 1)
        if rng.random() < 0.3 or needs_large_peak:
            self.plumes.append({**self._draw_period(rng), "add": {self.large: self.large_ppb}})

    def _add_fragments(self, rng):
        """A fragment is an ion with a ppb of its own, so that a listed one has a true value to compare."""
        self.ions.pop("C3H3+", None)
        if "fragment" in self.faults:
            self.ions["C3H3+"] = {"ion": "C3H3+", "ppb": 0.0, "k": 2.0, "listed": False}
        for parent, largest_shares in FRAGMENTS.items():
            for fragment, largest in largest_shares.items():
                share = largest * rng.uniform(0.2, 1)
                if parent in self.ions and fragment in self.ions:
                    share *= self.ions[parent]["k"] / self.ions[fragment]["k"]
                    self.ions[fragment]["ppb"] += share * self.ions[parent]["ppb"]
                    for add in (plume["add"] for plume in self.plumes if parent in plume["add"]):
                        add[fragment] = add.get(fragment, 0.0) + share * add[parent]

    def _add_planted(self, rng):
        """Add unlisted neighbours, 0.3 to 3 widths from a listed ion and 0.1 to 10 times as large."""
        listed = [name for name, ion in self.ions.items() if ion["listed"]]
        hosts = [name for name in listed if 0.02 < self.ions[name]["ppb"] < 3 and self.mz[name] > 40]
        for host in map(str, rng.choice(hosts, min(rng.integers(2, 9), len(hosts)), replace=False)):
            mz = self.mz[host] + rng.choice([-1, 1]) * log_uniform(rng, 0.3, 3) * self._width(self.mz[host])
            ppb = self.ions[host]["ppb"] * log_uniform(rng, 0.1, 10)
            period, is_steady = self._draw_period(rng), rng.random() < 0.5
            if self._is_clear(mz, listed):
                name, k = f"beside {host}", self.ions[host]["k"]
                self.ions[name] = {
                    "mz": mz,
                    "ppb": ppb * is_steady,
                    "k": k,
                    "isotopes_like": host,
                    "listed": False,
                }
                if not is_steady:
                    self.plumes.append({**period, "add": {name: ppb}})

    def _add_source_ions(self, rng):
        ratios = {ion: log_uniform(rng, *limits) for ion, limits in SOURCE_RATIOS.items()}
        self.settings["source"]["other_ions"] = {ion: ratios[ion] for ion in ratios if ion not in self.ions}

    def _large_cps(self):
        """Return about the rate of the largest product ion at the top of its plume."""
        passed = transmission(self.points, np.array([self.mz[self.large], 19.0]))
        reacted = _REACTED_PER_PPB_AND_K * self.ions[self.large]["k"] * self.large_ppb
        return float(self.source_cps * reacted * passed[0] / passed[1])

    def _limit_cps(self, share):
        """Return a share of the largest product ion's height, as the rate in one sample.

        It stays well above the reagent's isotopologue, since an operator sets the gain by that peak.
        """

        def height(cps, mz):
            return 0.9 * cps / (self._width(mz) * self.a / (2 * math.sqrt(mz)))

        return max(
            share * height(self._large_cps(), self.mz[self.large]), 4 * height(self.source_cps / 460, 21)
        )

    def _add_nonlinear(self, rng):
        gain = rng.uniform(1.2, 1.9) if rng.random() < 0.5 else rng.uniform(0.45, 0.85)
        limit = self._limit_cps(log_uniform(rng, 0.2, 1))
        self.settings["detector"] |= {"nonlinear_gain": gain, "nonlinear_cps": limit}

    def _add_clipping(self, rng):
        self.settings["detector"]["clip_cps"] = self._limit_cps(rng.uniform(0.2, 0.9))

    def _add_echo(self, rng):
        echo = {"echo": log_uniform(rng, 2e-4, 1e-2), "echo_delay_ns": log_uniform(rng, 5, 200)}
        self.settings["detector"] |= echo

    def _add_undershoot(self, rng):
        undershoot = {"undershoot": log_uniform(rng, 2e-3, 3e-2), "undershoot_ns": log_uniform(rng, 5, 150)}
        self.settings["detector"] |= undershoot

    def _add_wild(self, rng):
        self.settings["detector"] |= {
            "wild_samples": log_uniform(rng, 0.2, 10),
            "wild_ions": max(self.source_cps * self.duration_s * log_uniform(rng, 1e-5, 1e-2), 100),
            "wild_negative": 1.0 if rng.random() < 0.6 else 0.5,
        }

    def _add_widening(self, rng):
        # The largest product ion reaches two thirds of it, so it widens by up to 20%.
        widening = rng.uniform(0.08, 0.3) if rng.random() < 0.7 else rng.uniform(-0.2, -0.08)
        self.settings["shape"] |= {"widening": widening, "widening_cps": self._large_cps() / 2}

    def _add_wiggle(self, rng):
        self.settings["axis"] |= {
            "wiggle_ppm": rng.uniform(8, 40),
            "wiggle_cycles": rng.uniform(0.7, 2),
            "wiggle_phase": rng.random(),
        }

    def _add_pulses(self, rng):
        self.settings["detector"]["pulse_spread"] = rng.uniform(0.8, 2)

    def _add_jump(self, rng):
        at_s = rng.uniform(0.2, 0.8) * self.spectra * self.duration_s
        self.settings["axis"]["jumps"] = [
            {"at_s": at_s, "ppm": rng.choice([-1, 1]) * log_uniform(rng, 10, 150)}
        ]

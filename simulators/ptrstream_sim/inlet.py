"""What reaches the drift tube: ambient air with its plumes, zero air or the standard, and backgrounds."""

import math

import numpy as np

from ptrstream.model import Floats
from ptrstream_sim.scenario import Scenario, Valve

VALVE_CHANNEL = "Valve monitor []"
FLOW_CHANNEL, DILUTION_CHANNEL = "Standard flow [sccm]", "Dilution flow [sccm]"
HUMIDITY_CHANNEL = "Humidity []"
_VALVE_POSITIONS = {"ambient": 0.0, "zero": 1.0, "calibration": 2.0}


class Inlet:
    """The gas that enters the drift tube during spectrum `seq`. Arrays have one value for each ion."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, ions = scenario, scenario.ions
        self._position = {ion.name: position for position, ion in enumerate(ions)}
        self.in_ppb = np.array([ion.ppb is not None for ion in ions], dtype=np.bool_)
        self._ambient = np.array([ion.ppb or ion.cps or 0.0 for ion in ions])
        self._background_ppb = np.array([ion.background_ppb for ion in ions])
        self._humid_background_ppb = np.array([ion.humid_background_ppb for ion in ions])
        self._calibration_ppb = np.array([ion.calibration_ppb for ion in ions])
        self._kept = np.array(
            [math.exp(-scenario.duration_s / ion.sticky_s) if ion.sticky_s else 0.0 for ion in ions]
        )
        self._daily_swing = np.array([ion.daily_swing for ion in ions])
        self._daily_peak_hour = np.array([ion.daily_peak_hour for ion in ions])
        self._has_flows = any(valve.flow_sccm is not None for valve in scenario.valves)
        self._lagged = (0, self._offered(0))

    def mode(self, seq: int) -> str:
        valve = self._valve(seq)
        return valve.mode if valve else "ambient"

    def humidity(self, seq: int) -> float:
        """Return the relative change of the humidity, as a factor about 1."""
        humidity = self._scenario.humidity
        return 1.0 + humidity.swing * math.sin(
            2 * math.pi * seq * self._scenario.duration_s / humidity.period_s
        )

    def background_ppb(self, seq: int) -> Floats:
        ppb: Floats = self._background_ppb + self._humid_background_ppb * self.humidity(seq)
        return ppb

    def amounts(self, seq: int) -> Floats:
        """Return each ion's ppb or cps, without background. A sticky ion follows with a first-order lag."""
        if not self._kept.any():
            return self._offered(seq)
        last, amounts = self._lagged if self._lagged[0] <= seq else (0, self._offered(0))
        for step in range(last + 1, seq + 1):
            amounts = self._kept * amounts + (1.0 - self._kept) * self._offered(step)
        self._lagged = (seq, amounts)
        return amounts

    def channels(self, seq: int) -> dict[str, float]:
        """Return the readings of the valve, the flows and the humidity, by the name of their channel."""
        scenario, valve = self._scenario, self._valve(seq)
        channels = {}
        if scenario.valves:
            channels[VALVE_CHANNEL] = _VALVE_POSITIONS[valve.mode if valve else "ambient"]
        if self._has_flows:
            channels[FLOW_CHANNEL] = (valve and valve.flow_sccm) or 0.0
            channels[DILUTION_CHANNEL] = scenario.dilution_flow_sccm
        if scenario.humidity.swing:
            channels[HUMIDITY_CHANNEL] = self.humidity(seq)
        return channels

    def _valve(self, seq: int) -> Valve | None:
        time_s = seq * self._scenario.duration_s
        return next((valve for valve in self._scenario.valves if valve.phase(time_s) is not None), None)

    def _offered(self, seq: int) -> Floats:
        amount = self._ambient.copy()
        if self._daily_swing.any():
            hour = (self._scenario.start.timestamp() + seq * self._scenario.duration_s) / 3600 % 24
            amount *= 1.0 + self._daily_swing * np.cos(2 * np.pi * (hour - self._daily_peak_hour) / 24)
        for plume in self._scenario.plumes:
            if (phase := plume.phase(seq * self._scenario.duration_s)) is not None:
                strength = math.sin(math.pi * phase) ** 2 if plume.shape == "bell" else 1.0
                for name, height in plume.add.items():
                    amount[self._position[name]] += strength * height
        if (valve := self._valve(seq)) is None:
            return amount
        share = valve.delivered if valve.mode == "calibration" else 0.0
        if valve.flow_sccm is not None:
            share *= valve.flow_sccm / (valve.flow_sccm + self._scenario.dilution_flow_sccm)
        # No valve reaches an ion that is given in cps.
        return np.where(self.in_ppb, share * self._calibration_ppb, amount)

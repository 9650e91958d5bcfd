"""What the demo measures: the example's instrument, in a van that drives round a loop past four sources."""

import math
from pathlib import Path

from ptrstream.config import Config
from ptrstream_sim.inlet import VALVE_CHANNEL
from ptrstream_sim.scenario import Scenario, built_in

HISTORY_SPECTRA = 240
"""This many spectra are played at once, so that the page opens with a zero, a calibration and some plumes."""

_LAP_S = 200
"""How long the van takes for one loop."""
_VALVES_EVERY_S = 5 * _LAP_S
_COOKING_IONS = {"furfural": "C5H5O2+", "octanal": "C8H17O+", "nonanal": "C9H19O+"}
_SMOKE = {"acetonitrile": 2, "furan": 3, "phenol": 1.5, "methanol": 15, "acetic acid": 8, "benzene": 2}
_TRAFFIC = {"benzene": 4, "toluene": 9, "xylenes": 6, "trimethylbenzenes": 3, "acetaldehyde": 4}
# The second of the lap at which each starts, its length, and the ppb that it adds.
_PLUMES = (
    (85, 30, _SMOKE | {"acetone": 3, "toluene": 1}),
    (135, 14, _TRAFFIC),
    (175, 20, {"monoterpenes": 6, "isoprene": 3, "methacrolein": 0.8}),
    (210, 20, {"furfural": 1, "octanal": 1.2, "nonanal": 2, "acetaldehyde": 6, "acetone": 2}),
    (246, 14, _TRAFFIC),
)


def demo_scenario() -> Scenario:
    """Return the simulator's example, with plumes, zeros and calibrations added."""
    settings = built_in("demo").model_dump()
    settings["ions"] += tuple(
        {"name": name, "ion": ion, "ppb": 0.08, "k": 3.5} for name, ion in _COOKING_IONS.items()
    )
    settings["plumes"] = [
        {"start_s": start_s, "duration_s": duration_s, "every_s": _LAP_S, "add": add}
        for start_s, duration_s, add in _PLUMES
    ]
    settings["valves"] = [
        {"mode": mode, "start_s": start_s, "duration_s": 25, "every_s": _VALVES_EVERY_S}
        for mode, start_s in (("zero", 10), ("calibration", 35))
    ]
    return Scenario.model_validate(settings)


def van_channels(time_s: float) -> dict[str, float]:
    """Return the van's position, and the wind, at `time_s` after the start."""
    turn = 2 * math.pi * time_s / _LAP_S
    return {
        "latitude": 61.845 + 0.004 * math.sin(turn) + 0.001 * math.sin(3 * turn),
        "longitude": 24.29 + 0.013 * math.cos(turn) + 0.002 * math.sin(2 * turn),
        "wind_speed": 3.0 + 0.8 * math.sin(time_s / 17),
        "wind_direction": 240.0 + 20.0 * math.sin(time_s / 41),
    }


def demo_config(scenario: Scenario, store: Path, port: int) -> Config:
    """Return the daemon's config for `scenario`, with its store in the folder `store`."""
    standard = {ion.name: ion.calibration_ppb for ion in scenario.ions if ion.calibration_ppb}
    return Config.model_validate(
        {
            "instrument": {"name": "demo"},
            "store": {"path": store},
            "web": {"port": port},
            "standard": {"ppb": standard},
            "modes": [
                {"name": name, "channel": VALVE_CHANNEL, "equals": position, "settle_s": 2}
                for name, position in (("zero", 1), ("calibration", 2))
            ],
        }
    )

"""Find how far beyond a range the signals must be read, to get the zeros and calibrations around it."""

from collections.abc import Callable

from ptrstream.campaign.finalize.backgrounds import ZEROS_EACH_SIDE
from ptrstream.campaign.finalize.reprocessor import Reprocessor
from ptrstream.campaign.finalize.settings import FinalizeSettings
from ptrstream.campaign.finalize.stored_signals import StoredSignalReader
from ptrstream.config.sections.finalize import ALL_TIME
from ptrstream.config.sections.modes import CALIBRATION, ZERO

_HOUR_NS = 3_600 * 10**9
# This is longer than the reagent ions are averaged, and than most zeros last.
_MARGIN_NS = _HOUR_NS // 2
# The search goes outwards in these steps, until it has found the wanted numbers on that side.
_SEARCH_H = (3, 6, 12, 24, 48, 96, 168, 336)
_ONE_IS_ENOUGH_H = 48
_WANTED = {ZERO: ZEROS_EACH_SIDE + 1, CALIBRATION: 3}


def range_to_read(
    store: StoredSignalReader,
    settings: FinalizeSettings,
    first_ns: int,
    last_ns: int,
    show_status: Callable[[str], None],
) -> tuple[int, int]:
    """Return the range from `first_ns` to `last_ns`, widened to include enough zeros and calibrations.

    The present rules may find other zeros than the live ones did, so the signals themselves are searched.
    """
    modes = {mode.name for config in settings.config.by_chemistry().values() for mode in config.modes}
    wanted = {mode: count for mode, count in _WANTED.items() if mode in modes | store.recorded_modes()}
    edges = []
    for edge_ns, sign in ((first_ns, -1), (last_ns + 1, 1)):
        found, near_h, reach_h = dict.fromkeys(wanted, 0), 0, 0
        for far_h in _SEARCH_H if wanted else ():
            start_ns, end_ns = sorted(_clipped(edge_ns + sign * h * _HOUR_NS) for h in (near_h, far_h))
            if store.extent(start_ns, end_ns):
                show_status("looking for zeros and calibrations around the range")
                with Reprocessor(settings.config, store.file.parent) as reprocessor:
                    for _, signals in store.signals(settings, start_ns, end_ns):
                        reprocessor.add_outside_range(signals)
                    used = reprocessor.finish().used
                for mode, count in wanted.items():
                    if used[mode] and found[mode] < count:
                        found[mode], reach_h = found[mode] + used[mode], far_h
            near_h = far_h
            if all(found[mode] >= (1 if far_h >= _ONE_IS_ENOUGH_H else n) for mode, n in wanted.items()):
                break
        edges.append(_clipped(edge_ns + sign * (reach_h * _HOUR_NS + _MARGIN_NS)))
    return edges[0], edges[1]


def _clipped(time_ns: int) -> int:
    return min(max(time_ns, ALL_TIME[0]), ALL_TIME[1])

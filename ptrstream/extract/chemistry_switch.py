"""Find which reagent ion the instrument runs on, and whether it has settled since the last switch."""

import math
from collections.abc import Mapping

from ptrstream._support.channel_names import require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import SETTLE_S, reagent_ion
from ptrstream.config.sections.modes import JITTER_NS
from ptrstream.model import NO_FLAGS, Event, Flag, Setup


def stated_ion(setup: Setup) -> str | None:
    """Return the reagent ion of the instrument's own primary-ion setting, if it has one."""
    return reagent_ion(setup.reagents[0].mz) if setup.reagents and setup.polarity > 0 else None


class ChemistrySwitch:
    """Follows the chemistry: a reagent ion with its settings. That of the main sections is named ``""``."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._conditions = {chemistry.name: chemistry.condition for chemistry in config.chemistries}
        self._notices = Notices()
        self._names: tuple[str, ...] | None = None
        self._channels: dict[str, str] = {}
        self._current: str | None = None
        self._settling_ns = (0, 0)

    def inherit(self, old: ChemistrySwitch) -> None:
        """Carry on with the chemistry and the settling time of `old`, if the new config still has it."""
        if old._current in self._config.by_chemistry():
            self._current, self._settling_ns = old._current, old._settling_ns

    def update(
        self, time_ns: int, channels: Mapping[str, float], stated: str | None
    ) -> tuple[str, Flag, tuple[Event, ...]]:
        """Return the chemistry of the next spectrum, its flags, and the event of any switch.

        `stated` is the reagent ion, or the chemistry, that the data themselves name.
        """
        name, flags = self._choose(time_ns, channels, stated)
        events = self._notices.take(time_ns)
        if name != self._current and self._current is not None:
            settle_s = {chemistry.name: chemistry.settle_s for chemistry in self._config.chemistries}
            seconds = settle_s.get(name or self._current, SETTLE_S)
            self._settling_ns = (time_ns, time_ns + round(seconds * 1e9) - JITTER_NS)
            message = f"the reagent ion is now {name or self._config.reagent_ion}"
            events += (Event("chemistry", time_ns, message, {"chemistry": name}),)
        self._current = name
        if self._settling_ns[0] <= time_ns < self._settling_ns[1]:
            flags |= Flag.SETTLING
        return name, flags, events

    def _choose(self, time_ns: int, channels: Mapping[str, float], stated: str | None) -> tuple[str, Flag]:
        chemistries = self._config.chemistries
        if chemistries and tuple(channels) != self._names:
            self._names = tuple(channels)
            self._channels = {
                c.name: require_channel(c.channel, f"the chemistry {c.name!r}", self._names, self._notices)
                for c in chemistries
                if c.channel and stated != c.name
            }
        unknown = False
        for chemistry in chemistries:
            if chemistry.channel:
                value = channels.get(self._channels.get(chemistry.name, chemistry.channel), math.nan)
                unknown |= math.isnan(value)
                if self._conditions[chemistry.name].holds(time_ns, value):
                    return chemistry.name, NO_FLAGS
        if stated is None:
            return (self._current or "", Flag.MODE_UNKNOWN) if unknown else ("", NO_FLAGS)
        same = [chemistry for chemistry in chemistries if stated in (chemistry.name, chemistry.ion)]
        if stated == self._config.reagent_ion:
            return "", NO_FLAGS
        if not same:
            return stated, NO_FLAGS
        chemistry = min(same, key=lambda chemistry: chemistry.channel is not None)
        # The data say this ion, and its channel says otherwise.
        return chemistry.name, Flag.MODE_UNKNOWN if chemistry.channel and not unknown else NO_FLAGS

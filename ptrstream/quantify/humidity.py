"""Read the sample's humidity."""

import math
from collections.abc import Iterable

from ptrstream._support.channel_names import require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.model import Signals

_SMOOTHING_S = 10.0


class HumidityReader:
    """Reads the user's channel, else the smoothed ratio of water cluster to H3O+ (Yuan 2017, Sect. 2.4.1)."""

    def __init__(self) -> None:
        self._channel: str | None = None
        self._cluster_ratio = math.nan

    def find_channel(self, config: Config, channel_names: Iterable[str], notices: Notices) -> None:
        """Look up the configured channel. Call this whenever the channels change."""
        wanted = config.humidity.channel
        self._channel = wanted and require_channel(wanted, "humidity.channel", channel_names, notices)

    def read(self, signals: Signals, cluster_ratio: float | None) -> float:
        """Return the humidity, in the channel's own unit or as a cluster ratio. NaN if it is unknown."""
        if self._channel:
            return signals.channels.get(self._channel, math.nan)
        if cluster_ratio is not None and math.isfinite(cluster_ratio):
            last = cluster_ratio if math.isnan(self._cluster_ratio) else self._cluster_ratio
            self._cluster_ratio = last + min(signals.duration_s / _SMOOTHING_S, 1.0) * (cluster_ratio - last)
        return self._cluster_ratio

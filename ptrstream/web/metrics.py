"""Write a status report in Prometheus's text format. An unknown value is left out, never given as 0."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ptrstream.formats.output.plain_text import one_line
from ptrstream.status.report import StatusReport

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SEVERITIES = ("info", "warning", "critical")
_Alarms = Sequence[Mapping[str, Any]] | None

# The metric, the report's field, and the help text.
_GAUGES = (
    ("healthy", "healthy", "1 while /healthz answers 200."),
    ("uptime_seconds", "uptime_s", "Time since the daemon started."),
    ("last_spectrum_age_seconds", "age_s", "Time since the last spectrum ended, by its own time stamp."),
    ("silence_seconds", "silence_s", "Time since a spectrum was last stored."),
    ("lag_seconds", "lag_s", "Time from the end of the last spectrum until it was stored."),
    ("recent_gaps", "gaps", "Gaps in the last 24 hours."),
    ("recent_missed_spectra", "missed_spectra", "Spectra known to be missing in those gaps."),
    ("mass_residual_ppm", "mass_residual_ppm", "Residual of the mass calibration."),
    ("resolution", "resolution", "Mass resolution, m/dm."),
    ("reagent_cps", "reagent_cps", "Reagent ion signal in counts per second, or as an intensity."),
    ("cluster_ratio", "cluster_ratio", "First water cluster to H3O+."),
    ("o2_ratio", "o2_ratio", "O2+ to H3O+."),
    ("no_ratio", "no_ratio", "NO+ to H3O+."),
    ("e_n_td", "e_n_td", "Reduced electric field E/N in townsend."),
    ("zero_age_seconds", "zero_age_s", "Age of the zero in use, at the last spectrum."),
    ("calibration_age_seconds", "calibration_age_s", "Age of the calibration in use, at the last spectrum."),
    ("disk_free_bytes", "disk_free_bytes", "Free space on the store's disk."),
    ("store_bytes", "store_bytes", "Size of the store."),
)


def metrics_text(report: StatusReport, alarms: _Alarms = None) -> bytes:
    """Return the body of ``/metrics``. `alarms` are the active alarms, or None if they are unknown."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(report, alarms))
    return generate_latest(registry)


class _StatusCollector(Collector):
    def __init__(self, report: StatusReport, alarms: _Alarms) -> None:
        self._report = report
        self._alarms = alarms

    def collect(self) -> Iterator[Metric]:
        report = self._report
        for name, field, text in _GAUGES:
            yield self._family(GaugeMetricFamily, name, text, {"": getattr(report, field)})
        mode = {} if report.mode is None else {report.mode: 1}
        yield self._family(GaugeMetricFamily, "mode", "1 for the mode of the last spectrum.", mode, "mode")
        yield self._family(
            GaugeMetricFamily, "sink_backlog", "Results that a sink has yet to take.", report.backlog, "sink"
        )
        yield self._family(
            GaugeMetricFamily, "sink_set_aside", "Results in refused batches.", report.set_aside, "sink"
        )
        yield self._family(CounterMetricFamily, "spectra", "Spectra since the start.", {"": report.spectra})
        # A series that first appears as 1 shows no increase, so the first gap would raise no alert.
        events = {"gap": 0, "time_gap": 0, **report.events}
        yield self._family(CounterMetricFamily, "events", "Events since the start.", events, "type")
        if (alarms := self._alarms) is not None:
            zeros = dict.fromkeys(_SEVERITIES, 0)
            waiting = [alarm for alarm in alarms if alarm["state"] == "raised"]
            for name, text, counted in (
                ("active_alarms", "Alarms that have not cleared.", alarms),
                ("unacknowledged_alarms", "Those of them that nobody has acknowledged.", waiting),
            ):
                counts = zeros | Counter(str(alarm.get("severity")) for alarm in counted)
                yield self._family(GaugeMetricFamily, name, text, counts, "severity")
            rules = Counter(str(alarm.get("rule")) for alarm in alarms)
            yield self._family(GaugeMetricFamily, "alarm", "Active alarms of a rule.", rules, "rule")

    def _family(
        self,
        kind: type[GaugeMetricFamily | CounterMetricFamily],
        name: str,
        text: str,
        values: Mapping[str, float | None],
        label: str | None = None,
    ) -> Metric:
        family = kind(f"ptrstream_{name}", text, labels=["instrument", *([label] if label else [])])
        for key, value in values.items():
            if value is not None:
                family.add_metric([one_line(self._report.instrument), one_line(key)], float(value))
        return family

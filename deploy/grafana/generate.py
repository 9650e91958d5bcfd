"""Writes the dashboards beside this file: ``python deploy/grafana/generate.py``.

Queries keep to the InfluxQL that InfluxDB 1, 2 and 3 share: no subquery, SLIMIT or SHOW SERIES.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, stat, table, timeseries
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="influxdb", uid="${datasource}")
# Without ":regex" Grafana does not escape a name that starts with a digit, such as "2-butanone (MEK)".
HERE = '"instrument" =~ /^${instrument:regex}$/'
NOW = f"{HERE} AND $timeFilter"
IONS = f'"ion" =~ /^${{ion:regex}}$/ AND {NOW}'
AIR = f'"mode" =~ /^${{inlet:regex}}$/ AND {IONS}'
DOUBTS = "settling|saturated|nonlinear|interference|reagent_depleted|axis_held|bad_samples|mode_unknown"
PPB, CPS, NCPS, NCPS_PER_PPB = "conppb", "cps", "suffix: ncps", "suffix: ncps/ppb"
# Plumes have their own panels, and their many alarms would push a lasting fault out of the newest rows.
ALARMS = f"\"rule\" != 'plume' AND {HERE}"
NEWEST = "ORDER BY time DESC LIMIT 1000"

Panel = timeseries.Panel | stat.Panel | table.Panel


@dataclass
class Query(Dataquery, Builder[Dataquery]):
    """The SDK has no builder for InfluxDB. Without an `alias` the result is a table."""

    text: str
    alias: str = ""
    ref_id: str = "A"

    def build(self) -> Query:
        return self

    def to_json(self) -> dict[str, object]:
        shape = (
            {"resultFormat": "time_series", "alias": self.alias} if self.alias else {"resultFormat": "table"}
        )
        return {"refId": self.ref_id, "datasource": SOURCE, "rawQuery": True, "query": self.text, **shape}


class Annotation(model.AnnotationQuery, Builder[model.AnnotationQuery]):
    """Grafana finds its parts by the columns' names: ``text``, ``tags`` and, for a region, ``timeEnd``."""

    def __init__(self, name: str, colour: str, text: str) -> None:
        super().__init__(name=name, datasource=SOURCE, enable=True, icon_color=colour)
        self._query = Query(f"{text} {NEWEST}", ref_id="Anno")

    def build(self) -> Annotation:
        return self

    def to_json(self) -> dict[str, object]:
        return super().to_json() | {"target": self._query}


def binned(select: str, measurement: str, where: str, *tags: str) -> str:
    """Empty intervals come back as nulls, which is what breaks the line at a gap."""
    groups = ", ".join(["time($__interval)", *(f'"{tag}"' for tag in tags)])
    return f'SELECT {select} FROM "{measurement}" WHERE {where} GROUP BY {groups} fill(null)'


def chart(title: str, unit: str, about: str, *queries: Query, width: int = 12) -> timeseries.Panel:
    for query, ref_id in zip(queries, "ABCD", strict=False):
        query.ref_id = ref_id
    legend = common.VizLegendOptions().show_legend(True).placement(styles.LegendPlacement.BOTTOM)
    panel = timeseries.Panel().title(title).description(about).unit(unit).span(width).height(8)
    panel.legend(legend).tooltip(common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI))
    return panel.interval("$step").span_nulls(False).targets([*queries])


def dots(title: str, unit: str, about: str, *queries: Query) -> timeseries.Panel:
    """For what happens now and then, where a line would claim values in between."""
    return chart(title, unit, about, *queries).draw_style(styles.GraphDrawStyle.POINTS).point_size(6)


def each_ion(title: str, unit: str, about: str, field: str, measurement: str) -> timeseries.Panel:
    text = f'SELECT "{field}" FROM "{measurement}" WHERE {IONS} GROUP BY "ion"'
    return dots(title, unit, about, Query(text, "$tag_ion"))


def extremes(title: str, unit: str, field: str) -> timeseries.Panel:
    select = f'min("{field}") AS "lowest", max("{field}") AS "highest"'
    about = "The lowest and highest value in each interval, so that a short fault shows."
    return chart(title, unit, about, Query(binned(select, "instrument", NOW), "$col"), width=8)


def tile(title: str, unit: str, query: Query, fields: str = "") -> stat.Panel:
    plain = model.FieldColorModeId.FIXED
    panel = stat.Panel().title(title).unit(unit).span(4).height(4).no_value("no data").with_target(query)
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]).fields(fields))
    panel.graph_mode(styles.BigValueGraphMode.NONE)
    return panel.color_scheme(dashboard.FieldColor().mode(plain).fixed_color("text"))


def latest(title: str, unit: str, field: str) -> stat.Panel:
    """Limited to five minutes, so that the last value of a dead instrument does not pass for the present."""
    query = Query(f'SELECT last("{field}") FROM "instrument" WHERE {NOW}', title)
    return tile(title, unit, query).time_from("5m")


def listing(title: str, about: str, columns: str, measurement: str, where: str = NOW) -> table.Panel:
    select = ", ".join(f'"{column}"' for column in columns.split())
    query = Query(f'SELECT {select} FROM "{measurement}" WHERE {where} {NEWEST}')
    return (
        table.Panel().title(title).description(about).span(24).height(8).filterable(True).with_target(query)
    )


def open_alarms() -> table.Panel:
    """One rule can have several alarms, and InfluxQL cannot group by a field, so Grafana groups by id."""
    about = "Raised and not cleared, whatever the time range, but for plumes. Acknowledge on the live page."
    where = f"{ALARMS} AND \"state\" != 'acknowledged'"
    panel = listing("Open alarms", about, "id rule severity message active", "alarm", where)
    shown = ("Time", "rule", "severity", "message")
    newest = {name: {"operation": "aggregate", "aggregations": ["first"]} for name in (*shown, "active")}
    is_active = {"fieldName": "active (first)", "config": {"id": "equal", "options": {"value": 1}}}
    steps: dict[str, object] = {
        "groupBy": {"fields": {"id": {"operation": "groupby", "aggregations": []}, **newest}},
        "filterByValue": {"type": "include", "match": "all", "filters": [is_active]},
        "organize": {
            "excludeByName": {"active (first)": True},
            "renameByName": {f"{name} (first)": name for name in shown},
        },
    }
    panel.transformations(
        [model.DataTransformerConfig(id_val=key, options=step) for key, step in steps.items()]
    )
    return panel.height(5)


def peaks() -> timeseries.Panel:
    about = (
        "The highest value in each interval, so that no spike is lost. Over long ranges this lies above the "
        "mean. Red dots mark intervals with a doubtful value, such as one just after a valve switch."
    )
    highest = Query(binned('max("ppb")', "voc", AIR, "ion", "mode"), "$tag_ion ($tag_mode)")
    doubtful = Query(
        binned('max("ppb")', "voc", f'"flags" =~ /{DOUBTS}/ AND {AIR}', "ion"), "$tag_ion: doubtful"
    )
    red_dots = {"custom.drawStyle": "points", "color": {"mode": "fixed", "fixedColor": "red"}}
    panel = chart("Mixing ratio, highest", PPB, about, highest, doubtful, width=24).height(11)
    return panel.override_by_query("B", [model.DynamicConfigValue(*setting) for setting in red_dots.items()])


def modes() -> timeseries.Panel:
    query = Query(binned('count("duration_s")', "instrument", NOW, "mode"), "$tag_mode")
    panel = chart("Spectra by mode", "none", "Points in each interval.", query, width=24).height(5)
    panel.stacking(common.StackingConfig().mode(styles.StackingMode.NORMAL))
    return panel.draw_style(styles.GraphDrawStyle.BARS).fill_opacity(80).min(0)


def overview() -> list[Panel]:
    last = Query(f'SELECT last("duration_s") FROM "instrument" WHERE {NOW}')
    means = Query(binned('mean("ppb")', "voc", AIR, "ion", "mode"), "$tag_ion ($tag_mode)")
    rates = Query(binned('max("cps")', "voc", IONS, "ion"), "$tag_ion")
    return [
        tile("Last spectrum", "dateTimeFromNow", last, fields="/^Time$/"),
        latest("Reagent ions", CPS, "reagent_cps"),
        latest("E/N", "suffix: Td", "e_n_td"),
        latest("Resolution", "none", "resolution"),
        latest("Since the last zero", "s", "zero_age_s"),
        latest("Since the last calibration", "s", "calibration_age_s"),
        peaks(),
        chart("Mixing ratio, mean", PPB, "Doubtful values are included.", means),
        chart("Count rate, highest", CPS, "In every mode, and also where there is no mixing ratio.", rates),
        open_alarms(),
        modes(),
    ]


def plumes() -> list[Panel]:
    in_ppb = f"\"unit\" = 'ppb' AND {IONS}"
    rises = Query(f'SELECT "enhancement" FROM "plume_ion" WHERE {in_ppb} GROUP BY "ion"', "$tag_ion")
    lengths = Query(f'SELECT "duration_s" FROM "plume" WHERE {NOW} GROUP BY "source"', "$tag_source")
    plume = (
        "source strongest duration_s ions flags evidence mode latitude longitude wind_speed wind_direction id"
    )
    fingerprint = "ion unit background peak enhancement flags lower_limit area ratio ratio_err tracer id"
    return [
        open_alarms(),
        peaks(),
        dots("Enhancement", PPB, "Above the background, at each plume's start.", rises),
        dots("Duration, by likely source", "s", "At each plume's start.", lengths),
        listing("Plumes", "A plume appears when it has ended.", plume, "plume"),
        listing("Fingerprints", "Every ion of each plume. Filter by id.", fingerprint, "plume_ion"),
        listing("Alarm history", "Each change of state.", "rule severity state message late id", "alarm"),
    ]


def health() -> list[Panel]:
    return [
        extremes("Reagent ions", CPS, "reagent_cps"),
        extremes("Water cluster over reagent", "percentunit", "cluster_ratio"),
        extremes("O2+ over reagent", "percentunit", "o2_ratio"),
        extremes("NO+ over reagent", "percentunit", "no_ratio"),
        extremes("Mass axis residual", "ppm", "cal_residual_ppm"),
        extremes("Calibrants", "none", "calibrants"),
        extremes("Resolution", "none", "resolution"),
        extremes("E/N", "suffix: Td", "e_n_td"),
        extremes("Reaction time", "µs", "reaction_time_us"),
        extremes("Drift voltage", "volt", "voltage_v"),
        extremes("Drift pressure", "suffix: mbar", "pressure_mbar"),
        extremes("Drift temperature", "celsius", "temperature_c"),
        modes(),
        open_alarms(),
        listing("Events", "The newest 1,000 in the time range.", "type message", "event"),
    ]


def calibrations() -> list[Panel]:
    apart = "A change of normalisation starts a new series."
    by_key = 'GROUP BY "ion", "normalisation"'
    found = f'SELECT "sensitivity" FROM "calibration" WHERE "applied" = \'true\' AND {IONS} {by_key}'
    zeros = f'SELECT "ncps" FROM "zero" WHERE {IONS} {by_key}'
    columns = "ion sensitivity sensitivity_err applied problem"
    return [
        dots("Applied calibrations", NCPS_PER_PPB, apart, Query(found, "$tag_ion")),
        dots("Zeros", NCPS, apart, Query(zeros, "$tag_ion")),
        each_ion("Sensitivity in use", NCPS_PER_PPB, "Measured or calculated.", "sensitivity", "quality"),
        each_ion("Background", PPB, "What is subtracted.", "background_ppb", "quality"),
        each_ion("Detection limit", PPB, "Of one spectrum, from the last zero.", "lod_ppb", "quality"),
        each_ion("Accuracy", "percentunit", "One standard deviation.", "accuracy", "quality"),
        listing("Calibrations", "All compounds, in ncps per ppb, applied or not.", columns, "calibration"),
        modes(),
    ]


def tag_values(name: str, measurement: str, tag: str, where: str) -> dashboard.QueryVariable:
    # Without a time, InfluxDB 3 looks at the last day alone.
    text = f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = "{tag}" WHERE {where}'
    variable = dashboard.QueryVariable(name).label(name.capitalize()).datasource(SOURCE).query(text)
    variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    return variable.sort(model.VariableSort.ALPHABETICAL_CASE_INSENSITIVE_ASC)


def chosen(value: str | list[str]) -> model.VariableOption:
    return model.VariableOption(text=value, value=value)


def variables(queries: str) -> list[Builder[model.VariableModel]]:
    """Those that `queries` use."""
    # Two seconds, since spectra of 1 s with jitter leave some intervals of 1 s empty.
    step = dashboard.IntervalVariable("step").label("Finest step").current(chosen("2s"))
    steps = ["100ms", "1s", "2s", "10s", "20s", "1m", "2m", "10m", "1h"]
    step.values(",".join(steps)).options([model.VariableOption(text == "2s", text, text) for text in steps])
    step.description("Lines break into dots if this is shorter than the time between points.")
    ions = tag_values("ion", "voc", "ion", NOW).multi(True)
    inlets = tag_values("inlet", "instrument", "mode", NOW).regex("/^(?!(?:zero|calibration)$).*/")
    optional = {
        "${ion:": ions.current(chosen(["acetone", "benzene", "isoprene", "toluene"])),
        "${inlet:": inlets.multi(True).include_all(True).current(chosen(["$__all"])),
    }
    return [
        dashboard.DatasourceVariable("datasource")
        .label("Data source")
        .type("influxdb")
        .current(chosen("ptrstream")),
        tag_values("instrument", "instrument", "instrument", "$timeFilter"),
        *(variable for mark, variable in optional.items() if mark in queries),
        step,
    ]


def board(name: str, title: str, span: str, refresh: str, panels: list[Panel]) -> model.Dashboard:
    plume = 'SELECT "message" AS "text", "end_ms" AS "timeEnd", "source" AS "tags" FROM "plume"'
    alarm = 'SELECT "message" AS "text", "severity" AS "tags" FROM "alarm"'
    event = 'SELECT "message" AS "text", "type" AS "tags" FROM "event"'
    others = dashboard.DashboardLink("ptrstream").type(model.DashboardLinkType.DASHBOARDS).tags(["ptrstream"])
    built = dashboard.Dashboard(title).uid(f"ptrstream-{name}").tags(["ptrstream"]).timezone("utc")
    built.time(f"now-{span}", "now").refresh(refresh).tooltip(model.DashboardCursorSync.CROSSHAIR)
    built.link(others.include_vars(True))
    built.annotation(Annotation("Plumes", "orange", f"{plume} WHERE {NOW}"))
    built.annotation(
        Annotation("Alarms", "red", f"{alarm} WHERE \"state\" = 'raised' AND {ALARMS} AND $timeFilter")
    )
    ends = f'{event} WHERE "type" =~ /^(zero|calibration)(_rejected)?$/ AND {NOW}'
    built.annotation(Annotation("Zeros and calibrations", "blue", ends))
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number).datasource(SOURCE))
    return built.variables(variables(json.dumps(built.build(), cls=JSONEncoder))).build()


def dashboards() -> dict[str, str]:
    """The text of each file, by its name."""
    boards = [
        ("overview", "Live overview", "30m", "5s", overview()),
        ("plumes", "Plumes and alarms", "6h", "30s", plumes()),
        ("health", "Instrument health", "24h", "1m", health()),
        ("calibrations", "Zeros and calibrations", "7d", "5m", calibrations()),
    ]
    return {f"{row[0]}.json": json.dumps(board(*row), cls=JSONEncoder, indent=2) + "\n" for row in boards}


if __name__ == "__main__":
    for file_name, content in dashboards().items():
        (Path(__file__).with_name("dashboards") / file_name).write_text(
            content, encoding="utf-8", newline="\n"
        )

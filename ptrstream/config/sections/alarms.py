"""[alarms]: the user's own limits, and the limits of the built-in rules."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import DAY_S, YEAR_S, Section, Text, between, fold_case
from ptrstream.config.sections.modes import CALIBRATION, ZERO, mode_name

SEVERITIES = {
    "plume": "info",
    "no_data": "critical",
    "reagent_low": "critical",
    "impurity_high": "warning",
    "mass_axis_lost": "critical",
    "reactor_out_of_range": "warning",
    "zero_overdue": "warning",
    "calibration_overdue": "warning",
    "sensitivity_drift": "warning",
    "sink_backlog": "warning",
    "disk_low": "warning",
    "disk_full": "critical",
    "rule_blind": "warning",
}
"""The built-in rules, each with its default severity."""
TEST_RULE = "test"


def _built_in(name: object) -> str:
    rule = str(name).strip().lower().replace(" ", "_").replace("-", "_")
    if rule not in SEVERITIES:
        raise ValueError(f"{str(name)[:40]!r} is no built-in rule; they are {', '.join(SEVERITIES)}")
    return rule


def _is_a_pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be [lowest, highest]")
    return value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("must be [lowest, highest]")
    return pair


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | dict) else value


_Severity = Annotated[Literal["info", "warning", "critical"], BeforeValidator(fold_case)]
_Rule = Annotated[str, BeforeValidator(_built_in)]
_Seconds = Annotated[float, between(0, YEAR_S, "seconds")]
_Period = Annotated[float, between(1, YEAR_S, "seconds")]
_Fraction = Annotated[float, between(1e-4, 1, "percent, and not a fraction")]
_Amount = Annotated[float, between(0, 1e12)]
_Bound = Annotated[float, between(-273, 10_000)]
_Range = Annotated[tuple[_Bound, _Bound], BeforeValidator(_is_a_pair), AfterValidator(_rising)]


class AlarmLimitConfig(Section):
    """The keys that level rules and average rules share."""

    ion: Text
    """The name of a column, or a formula."""
    above_ppb: _Amount
    """The limit."""
    mode: Annotated[Text, AfterValidator(mode_name)] | None = None
    """The only inlet that the rule applies to. Default: each inlet."""
    name: Text | None = None
    """The name of the rule. It is the `rule` in its events. Default: made from the other keys."""
    severity: _Severity = "warning"
    """The severity of the alarm."""

    @field_validator("mode")
    @classmethod
    def _an_inlet(cls, mode: str | None) -> str | None:
        if mode in (ZERO, CALIBRATION):
            raise ValueError("must be an inlet: zeros and calibrations raise no alarm")
        return mode


class LevelAlarmConfig(AlarmLimitConfig):
    """Each entry raises an alarm when every value of an ion has been above a limit for some time."""

    for_s: _Seconds = 0.0
    """How long the values must stay above the limit."""

    @property
    def rule(self) -> str:
        return self.name or f"{self.ion} above {self.above_ppb:g} ppb"


class AverageAlarmConfig(AlarmLimitConfig):
    """Each entry raises an alarm when the mean of an ion over a sliding window is above a limit."""

    window_s: Annotated[float, between(10, 31 * DAY_S, "seconds")] = 28_800.0
    """The length of the window. The default is 8 hours."""

    @property
    def rule(self) -> str:
        return self.name or f"{self.ion} average over {self.window_s:.0f} s above {self.above_ppb:g} ppb"


class AlarmsConfig(Section):
    """Sets your own alarms, and the limits of the built-in ones. Without this section, the built-in rules
    report plumes and the health of the instrument. See docs/guide/alarms.md."""

    level: Annotated[tuple[LevelAlarmConfig, ...], BeforeValidator(_as_list)] = Field(
        default=(), max_length=200
    )
    """Your rules on the level of an ion."""
    average: Annotated[tuple[AverageAlarmConfig, ...], BeforeValidator(_as_list)] = Field(
        default=(), max_length=50
    )
    """Your rules on the average of an ion."""
    off: Annotated[tuple[_Rule, ...], BeforeValidator(_as_list)] = ()
    """The built-in rules to turn off."""
    severity: dict[_Rule, _Severity] = Field(default_factory=dict)
    """Another severity for a built-in rule, as in `{ plume = "warning" }`. Default: each rule's own."""
    hold_off_s: _Seconds = 60.0
    """How long the cause must be gone before an alarm clears. A zero or a calibration clears its own
    alarms at once."""
    plume_hold_off_s: _Seconds = 5.0
    """The same for the rule `plume`. Plumes that are closer than this share one alarm."""
    health_for_s: _Seconds = 60.0
    """How long a fault of the reagent signal, the impurities, the mass axis or the reactor must last to
    raise an alarm."""
    no_data_s: _Period = 60.0
    """The longest time without a spectrum. `ptrstream status` uses it too."""
    reagent_share: _Fraction = 0.5
    """The lowest reagent signal, as a fraction of the usual one."""
    reagent_cps: _Amount | None = None
    """A fixed lowest reagent signal, in place of `reagent_share`. Compare it with the signal that
    `ptrstream status` shows."""
    o2_ratio: _Fraction = 0.1
    """The highest O2+ signal, as a fraction of H3O+."""
    no_ratio: _Fraction = 0.05
    """The highest NO+ signal, as a fraction of H3O+."""
    e_n_td: _Range = (40.0, 250.0)
    """The lowest and highest E/N."""
    pressure_mbar: _Range | None = None
    """The lowest and highest pressure in the reactor. Default: within 20% of the usual pressure."""
    temperature_c: _Range = (5.0, 200.0)
    """The lowest and highest temperature of the reactor."""
    zero_overdue_s: _Period | None = None
    """The greatest age of the last zero. Default: three periods of its schedule, else 1 day."""
    calibration_overdue_s: _Period | None = None
    """The greatest age of the last calibration. Default: three periods of its schedule, else 7 days."""
    sensitivity_change: _Fraction = 0.3
    """The largest drift of the sensitivity, as a fraction."""
    backlog_s: _Period = 900.0
    """For the rule `sink_backlog`: how long a sink may be down, and how far it may be behind."""
    disk_free_gb: Annotated[float, between(0.001, 100_000, "gigabytes")] | None = None
    """The least free space on the store's disk. `ptrstream status` uses it too. Default: 1, or a fifth of
    a disk under 5 GB."""

    def severity_of(self, rule: str) -> str:
        return self.severity.get(rule, SEVERITIES[rule])

    @field_validator("severity", mode="before")
    @classmethod
    def _by_rule(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError("must give one for each rule to change, such as { plume = 'warning' }")
        return value

    @model_validator(mode="after")
    def _distinct_rules(self) -> Self:
        seen: set[tuple[str, str | None]] = set()
        limits: tuple[LevelAlarmConfig | AverageAlarmConfig, ...] = (*self.level, *self.average)
        for limit in limits:
            if limit.rule in (*SEVERITIES, TEST_RULE):
                raise ValueError(f"the name {limit.rule!r} is that of a built-in rule")
            if any(
                rule == limit.rule and (mode == limit.mode or None in (mode, limit.mode))
                for rule, mode in seen
            ):
                raise ValueError(f"two rules are called {limit.rule!r}; give one of them another name")
            seen.add((limit.rule, limit.mode))
        return self

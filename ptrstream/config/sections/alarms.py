"""[alarms]: what people are told of. Without the section, plumes and the instrument's health are."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import Section, Text, between, fold_case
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
"""The built-in rules, each with its default."""
TEST_RULE = "test"

_YEAR_S = 366 * 86_400


def _built_in(name: object) -> str:
    rule = str(name).strip().lower().replace(" ", "_").replace("-", "_")
    if rule not in SEVERITIES:
        raise ValueError(f"{str(name)[:40]!r} is no built-in rule; they are {', '.join(SEVERITIES)}")
    return rule


def _two(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be [lowest, highest]")
    return value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("must be [lowest, highest]")
    return pair


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | dict) else value


_Severity = Annotated[Literal["info", "warning", "critical"], BeforeValidator(fold_case)]
_Rule = Annotated[str, BeforeValidator(_built_in)]
_Seconds = Annotated[float, between(0, _YEAR_S, "seconds")]
_Period = Annotated[float, between(1, _YEAR_S, "seconds")]
_Share = Annotated[float, between(1e-4, 1, "percent, and not a fraction")]
_Amount = Annotated[float, between(0, 1e12)]
_Bound = Annotated[float, between(-273, 10_000)]
_Range = Annotated[tuple[_Bound, _Bound], BeforeValidator(_two), AfterValidator(_rising)]


class AlarmLimitConfig(Section):
    ion: Text
    above_ppb: _Amount
    mode: Annotated[Text, AfterValidator(mode_name)] | None = None
    name: Text | None = None
    severity: _Severity = "warning"

    @field_validator("mode")
    @classmethod
    def _an_inlet(cls, mode: str | None) -> str | None:
        if mode in (ZERO, CALIBRATION):
            raise ValueError("must be an inlet: zeros and calibrations raise no alarm")
        return mode


class LevelAlarmConfig(AlarmLimitConfig):
    for_s: _Seconds = 0.0

    @property
    def rule(self) -> str:
        return self.name or f"{self.ion} above {self.above_ppb:g} ppb"


class AverageAlarmConfig(AlarmLimitConfig):
    window_s: Annotated[float, between(10, 31 * 86_400, "seconds")] = 28_800.0

    @property
    def rule(self) -> str:
        return self.name or f"{self.ion} average over {self.window_s:.0f} s above {self.above_ppb:g} ppb"


class AlarmsConfig(Section):
    level: Annotated[tuple[LevelAlarmConfig, ...], BeforeValidator(_listed)] = Field(
        default=(), max_length=200
    )
    average: Annotated[tuple[AverageAlarmConfig, ...], BeforeValidator(_listed)] = Field(
        default=(), max_length=50
    )
    off: Annotated[tuple[_Rule, ...], BeforeValidator(_listed)] = ()
    severity: dict[_Rule, _Severity] = Field(default_factory=dict)
    hold_off_s: _Seconds = 60.0
    plume_hold_off_s: _Seconds = 5.0
    health_for_s: _Seconds = 60.0
    no_data_s: _Period = 60.0
    reagent_share: _Share = 0.5
    reagent_cps: _Amount | None = None
    o2_ratio: _Share = 0.1
    no_ratio: _Share = 0.05
    e_n_td: _Range = (40.0, 250.0)
    pressure_mbar: _Range | None = None
    temperature_c: _Range = (5.0, 200.0)
    zero_overdue_s: _Period | None = None
    calibration_overdue_s: _Period | None = None
    sensitivity_change: _Share = 0.3
    backlog_s: _Period = 900.0
    disk_free_gb: Annotated[float, between(0.001, 100_000, "gigabytes")] | None = None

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

"""Warnings about keys that have no effect because of another setting.

Such keys are not refused, so that a user can switch a setting for a trial, and then switch it back.
"""

from collections.abc import Iterator

from ptrstream.config.fields import Section
from ptrstream.config.sections.alarms import AlarmsConfig
from ptrstream.config.sections.calibration import SensitivityConfig, StandardConfig
from ptrstream.config.sections.detection import PlumesConfig
from ptrstream.config.sections.finalize import FinalizeConfig
from ptrstream.config.sections.instrument import InstrumentConfig

_KEYS_OF_METHOD = {"toolkit": ("plateau", "through_origin"), "taipale": ("high_mass_shares",)}


def unused_in_plumes(plumes: PlumesConfig) -> Iterator[str]:
    """Warn about keys of [plumes] while detection is off."""
    if not plumes.enabled and plumes.ions:
        yield "[plumes] names ions but has enabled = false: no plumes are detected"
    elif not plumes.enabled:
        yield from _warn_if_set(plumes, "plumes", ("tracer", "tracers", "step_s"), "with enabled = false")


def unused_in_instrument(instrument: InstrumentConfig) -> Iterator[str]:
    """Warn about dead times that are given for an ADC."""
    if instrument.detector == "adc":
        keys = ("dead_time_ns", "extending_dead_time_ns")
        yield from _warn_if_set(instrument, "instrument", keys, 'with detector = "adc"')


def unused_in_sensitivity(sensitivity: SensitivityConfig, name: str) -> Iterator[str]:
    """Warn about keys of a method that is not in use. `name` is the section's place in the file."""
    for method, keys in _KEYS_OF_METHOD.items():
        if sensitivity.method != method:
            yield from _warn_if_set(sensitivity, name, keys, f'without method = "{method}"')


def unused_in_standard(standard: StandardConfig, finalize: FinalizeConfig) -> Iterator[str]:
    """Warn about flows while there is no standard to dilute."""
    if standard.flow is not None and not (standard.ppb or finalize.standards):
        yield from _warn_if_set(standard, "standard", ("flow", "dilution_flow"), "without [standard.ppb]")


def unused_in_alarms(alarms: AlarmsConfig) -> Iterator[str]:
    """Warn about the severity of a rule that is off."""
    for rule in alarms.off:
        if rule in alarms.severity:
            yield f"alarms.severity.{rule}: no effect while alarms.off names the rule"


def _warn_if_set(section: Section, name: str, keys: tuple[str, ...], cause: str) -> Iterator[str]:
    fields = type(section).model_fields
    if changed := [f"{name}.{key}" for key in keys if getattr(section, key) != fields[key].default]:
        yield f"{', '.join(changed)}: no effect {cause}"

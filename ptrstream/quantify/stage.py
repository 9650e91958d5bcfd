"""The quantify stage: it takes signals, and returns results with mixing ratios."""

import dataclasses
import json
from collections.abc import Iterable, Mapping

import numpy as np

from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.model import CHEMISTRY_MARK, Event, Flag, Method, Result, Signals
from ptrstream.quantify.quantifier import Quantified, Quantifier


class QuantifyStage:
    """Keeps a `Quantifier` for each reagent ion, so that their zeros, calibrations and names never mix.

    `configs` is what `Config.by_chemistry` returns. The main reagent ion has the name ``""``.
    """

    def __init__(self, configs: Mapping[str, Config], like_vendor: bool) -> None:
        self._configs, self._like_vendor = dict(configs), like_vendor
        self._quantifiers = {"": Quantifier(configs[""], like_vendor)}
        self._methods: dict[str, tuple[Method, Method]] = {}
        self._last_chemistry = ""

    def process(self, signals: Signals) -> Quantified:
        """Quantify the next spectrum."""
        name = signals.basis.chemistry
        quantifier = self._quantifier(name)
        if name != self._last_chemistry:
            quantifier.take_over_mode(self._quantifier(self._last_chemistry))
            self._last_chemistry = name
        quantified = quantifier.process(signals)
        if not name:
            return quantified
        result, gross = quantified
        return Quantified(self._label_result(result, name), gross._replace(has_ppb=self._has_section(name)))

    def finish(self) -> tuple[Event, ...]:
        """End the zeros and calibrations that are still under way, and return their events."""
        return tuple(
            _label_event(event, name)
            for name, quantifier in self._quantifiers.items()
            for event in quantifier.finish()
        )

    def restore(self, events: Iterable[Event]) -> None:
        """Before the first spectrum, take up the zeros and calibrations among `events`, oldest first."""
        for event in events:
            if (name := event.data.get("chemistry", "")) in self._configs:
                self._quantifier(name).restore([event])

    def inherit(self, old: QuantifyStage) -> None:
        """Take over the zeros, the calibrations and the mode of a stage with other settings."""
        for name in old._quantifiers.keys() & self._configs.keys():
            self._quantifier(name).inherit(old._quantifiers[name])
        self._last_chemistry = old._last_chemistry if old._last_chemistry in self._configs else ""

    def _quantifier(self, name: str) -> Quantifier:
        if name not in self._quantifiers:
            self._quantifiers[name] = Quantifier(self._configs[name], self._like_vendor)
        return self._quantifiers[name]

    def _has_section(self, name: str) -> bool:
        return any(chemistry.name == name for chemistry in self._configs[""].chemistries)

    def _label_result(self, result: Result, name: str) -> Result:
        """Add the name of a further reagent ion to the result's columns and events."""
        events = tuple(_label_event(event, name) for event in result.events)
        first = name not in self._methods
        if first or self._methods[name][0] is not result.method:
            self._methods[name] = (result.method, method_for_chemistry(result.method, name))
        result = dataclasses.replace(result, method=self._methods[name][1], events=events)
        if self._has_section(name):
            return result
        # The list, its k and the standard are those of another reagent ion.
        if first:
            events += (Event("notice", result.time_ns, missing_section_notice(name)),)
        empty = np.full(result.ppb.size, np.nan, np.float32)
        flags = result.flags | Flag.NO_REAGENT
        return dataclasses.replace(result, ppb=empty, ppb_err=empty, flags=flags, events=events, quality=None)


def missing_section_notice(name: str) -> str:
    """Return the notice that this reagent ion has no ppb, because the config has no section for it."""
    if name in POLARITIES:
        return f'no ppb in the {name} scans: [[chemistries]] has no section named "{name}"'
    return f"no ppb while the reagent ion is {name}, only cps: [[chemistries]] has no section for it"


def _label_event(event: Event, name: str) -> Event:
    if not name or event.type == "chemistry":
        return event
    return Event(event.type, event.time_ns, f"{name}: {event.message}", {**event.data, "chemistry": name})


def method_for_chemistry(method: Method, name: str) -> Method:
    """Return the method with the reagent ion added to its names, as in ``isoprene@NO+``."""
    ions = tuple(dataclasses.replace(ion, name=f"{ion.name}{CHEMISTRY_MARK}{name}") for ion in method.ions)
    settings = json.dumps(json.loads(method.settings) | {"chemistry": name}, sort_keys=True)
    return dataclasses.replace(method, ions=ions, settings=settings)

"""One quantify stage for each reagent ion, so that their zeros, calibrations and names never mix."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable, Mapping

import numpy as np

from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.model import CHEMISTRY_MARK, Event, Flag, Method, Result, Signals
from ptrstream.quantify.quantifier import Quantified, Quantifier


class QuantifyStage:
    def __init__(self, configs: Mapping[str, Config], like_vendor: bool) -> None:
        """`configs` is `Config.by_chemistry`."""
        self._configs, self._like_vendor = dict(configs), like_vendor
        self._stages = {"": Quantifier(configs[""], like_vendor)}
        self._methods: dict[str, tuple[Method, Method]] = {}
        self._last = ""

    def process(self, signals: Signals) -> Quantified:
        name = signals.basis.chemistry
        stage = self._stage(name)
        if name != self._last:
            # The inlet's valves move, and need their settling time, whichever reagent ion is on.
            stage._modes.inherit(self._stage(self._last)._modes)
            self._last = name
        quantified = stage.process(signals)
        if not name:
            return quantified
        result, gross = quantified
        return Quantified(self._labelled(result, name), gross._replace(has_ppb=self._has_section(name)))

    def finish(self) -> tuple[Event, ...]:
        """At the end of the data: the events of the zeros and calibrations that were still under way."""
        return tuple(_named(event, name) for name, stage in self._stages.items() for event in stage.finish())

    def restore(self, events: Iterable[Event]) -> None:
        for event in events:
            if (name := event.data.get("chemistry", "")) in self._configs:
                self._stage(name).restore([event])

    def inherit(self, old: QuantifyStage) -> None:
        for name in old._stages.keys() & self._configs.keys():
            self._stage(name).inherit(old._stages[name])
        self._last = old._last if old._last in self._configs else ""

    def _stage(self, name: str) -> Quantifier:
        if name not in self._stages:
            self._stages[name] = Quantifier(self._configs[name], self._like_vendor)
        return self._stages[name]

    def _has_section(self, name: str) -> bool:
        return any(chemistry.name == name for chemistry in self._configs[""].chemistries)

    def _labelled(self, result: Result, name: str) -> Result:
        events = tuple(_named(event, name) for event in result.events)
        first = name not in self._methods
        if first or self._methods[name][0] is not result.method:
            self._methods[name] = (result.method, renamed(result.method, name))
        result = dataclasses.replace(result, method=self._methods[name][1], events=events)
        if self._has_section(name):
            return result
        # The list, its k and the standard are those of another reagent ion.
        if first:
            events += (Event("notice", result.time_ns, lacks_section(name)),)
        empty = np.full(result.ppb.size, np.nan, np.float32)
        flags = result.flags | Flag.NO_REAGENT
        return dataclasses.replace(result, ppb=empty, ppb_err=empty, flags=flags, events=events, quality=None)


def lacks_section(name: str) -> str:
    if name in POLARITIES:
        return f'no ppb in the {name} scans: [[chemistries]] has no section named "{name}"'
    return f"no ppb while the reagent ion is {name}, only cps: [[chemistries]] has no section for it"


def _named(event: Event, name: str) -> Event:
    if not name or event.type == "chemistry":
        return event
    return Event(event.type, event.time_ns, f"{name}: {event.message}", {**event.data, "chemistry": name})


def renamed(method: Method, name: str) -> Method:
    ions = tuple(dataclasses.replace(ion, name=f"{ion.name}{CHEMISTRY_MARK}{name}") for ion in method.ions)
    settings = json.dumps(json.loads(method.settings) | {"chemistry": name}, sort_keys=True)
    return dataclasses.replace(method, ions=ions, settings=settings)

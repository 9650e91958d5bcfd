"""Compute final results straight from signals, without a store."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ptrstream.campaign.finalize.reprocessor import Reprocessor
from ptrstream.config import Config
from ptrstream.model import Basis, Event, Flag, Result, Signals

_NO_BASIS = Basis((), ())


def reprocess(config: Config, signals: Iterable[Signals]) -> Iterator[Result]:
    """Yield a final result for each of `signals`, in their order, once the last one has been read.

    Meanwhile they wait in a temporary file. The live run's events are not repeated. The only events are
    notices with the last result, which say what zeros and calibrations were used.
    """
    with Reprocessor(config) as reprocessor:
        for one in signals:
            payload = dataclasses.replace(
                one, basis=_NO_BASIS, instrument={}, channels=dict(one.channels), events=()
            )
            reprocessor.add(one, payload)
        reprocessor.finish()
        remaining = reprocessor.count
        for result in _results(reprocessor):
            if remaining := remaining - 1:
                yield result
            else:
                notices = tuple(Event("notice", result.time_ns, line) for line in reprocessor.summary())
                yield dataclasses.replace(result, events=notices)


def _results(reprocessor: Reprocessor) -> Iterator[Result]:
    for block in reprocessor.blocks():
        cps, cps_err, ion_flags = (
            np.array([getattr(row.payload, name) for row in block.rows])
            for name in ("cps", "cps_err", "ion_flags")
        )
        for finals in reprocessor.convert(block, cps, cps_err, ion_flags):
            for k, row in enumerate(finals.rows):
                signals: Signals = row.payload
                yield Result(
                    run=signals.run,
                    seq=signals.seq,
                    time_ns=signals.time_ns,
                    duration_s=signals.duration_s,
                    mode=row.mode,
                    flags=Flag(row.flags),
                    axis=signals.axis,
                    residual_ppm=signals.residual_ppm,
                    method=finals.method,
                    cps=np.concatenate([signals.cps, finals.compound_cps[k]]),
                    cps_err=np.concatenate([signals.cps_err, finals.compound_cps_err[k]]),
                    ppb=finals.ppb[k],
                    ppb_err=finals.ppb_err[k],
                    ion_flags=finals.ion_flags[k],
                    reagent_cps=signals.reagent_cps,
                    reagent_cps_err=signals.reagent_cps_err,
                    instrument=row.instrument,
                    channels=signals.channels,
                    quality=finals.quality,
                )

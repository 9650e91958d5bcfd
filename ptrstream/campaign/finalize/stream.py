"""Final results straight from signals, without a store."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ptrstream.campaign.finalize.passes import Passes
from ptrstream.config import Config
from ptrstream.model import Basis, Event, Flag, Result, Signals

_NO_BASIS = Basis((), ())


def reprocess(config: Config, signals: Iterable[Signals]) -> Iterator[Result]:
    """A final result for each of `signals`, in their order, once the last has been read.

    They wait in a temporary file. The live run's events are not repeated: the only ones are the notices
    of the last result, which tell what was used.
    """
    with Passes(config) as passes:
        for one in signals:
            slim = dataclasses.replace(
                one, basis=_NO_BASIS, instrument={}, channels=dict(one.channels), events=()
            )
            passes.observe(one, slim)
        passes.finish()
        left = passes.count
        for result in _results(passes):
            if left := left - 1:
                yield result
            else:
                notices = tuple(Event("notice", result.time_ns, line) for line in passes.account())
                yield dataclasses.replace(result, events=notices)


def _results(passes: Passes) -> Iterator[Result]:
    for block in passes.blocks():
        cps, cps_err, ion_flags = (
            np.array([getattr(row.carried, name) for row in block.rows])
            for name in ("cps", "cps_err", "ion_flags")
        )
        for finals in passes.convert(block, cps, cps_err, ion_flags):
            for place, row in enumerate(finals.rows):
                signals: Signals = row.carried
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
                    cps=np.concatenate([signals.cps, finals.compound_cps[place]]),
                    cps_err=np.concatenate([signals.cps_err, finals.compound_cps_err[place]]),
                    ppb=finals.ppb[place],
                    ppb_err=finals.ppb_err[place],
                    ion_flags=finals.ion_flags[place],
                    reagent_cps=signals.reagent_cps,
                    reagent_cps_err=signals.reagent_cps_err,
                    instrument=row.instrument,
                    channels=signals.channels,
                    quality=finals.quality,
                )

"""Quantify signals again, now with the zeros and calibrations on both sides of them.

`reprocessor` does this in two passes. The first pass (`first_pass`) normalises each spectrum and collects the
zeros and calibrations. The second one converts to ppb, with backgrounds and sensitivities interpolated in
time (`interpolation`). `run` applies this to a store, and `stream` to signals that come straight from files.
"""

from ptrstream.campaign.finalize.stream import reprocess

__all__ = ["reprocess"]

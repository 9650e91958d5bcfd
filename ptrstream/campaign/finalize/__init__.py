"""Quantify signals again, with the zeros and calibrations on both sides of them."""

from ptrstream.campaign.finalize.stream import reprocess

__all__ = ["reprocess"]

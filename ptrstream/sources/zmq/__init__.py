"""Spectra over ZMQ, from a publisher or from ``ptrstream forward``."""

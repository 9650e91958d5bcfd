"""Receive spectra over ZMQ, from a publisher or from ``ptrstream forward``."""

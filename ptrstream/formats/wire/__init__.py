"""Spectra and events as ZMQ messages."""

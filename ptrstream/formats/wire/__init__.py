"""Encode and decode spectra and events as ZMQ messages."""

"""Spectra from an IoniTOF server's MQTT broker."""

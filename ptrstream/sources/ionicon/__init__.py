"""Receive spectra from an IoniTOF server's MQTT broker."""

"""Decode the MQTT messages of an IoniTOF server."""

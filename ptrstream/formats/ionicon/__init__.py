"""The MQTT messages of an IoniTOF server."""

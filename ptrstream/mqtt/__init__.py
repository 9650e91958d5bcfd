"""The MQTT client that sources and sinks share."""

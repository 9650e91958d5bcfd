"""The MQTT subscriber and publisher that sources and sinks share."""

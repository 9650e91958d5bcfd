"""The sinks that send alarms and plumes to people and programs: MQTT and webhooks."""

"""Alarms and plumes to MQTT and webhooks."""

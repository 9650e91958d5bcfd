"""Results and events as CSV, JSON and InfluxDB line protocol."""

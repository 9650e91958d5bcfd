"""Write results and events as CSV, JSON and InfluxDB line protocol."""

"""The daemon's HTTP server: the live page, its JSON API, and the metrics. Start at `server.py`."""

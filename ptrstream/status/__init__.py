"""How a station is doing, for ``ptrstream status``, ``/healthz`` and ``/metrics`` alike."""

from ptrstream.status.monitor import StatusMonitor

__all__ = ["StatusMonitor"]

"""Names that have moved to `registry.py`."""

from ptrstream.sinks.registry import create_tasks
from ptrstream.sinks.registry import deliver_pending as deliver_pending
from ptrstream.sinks.registry import open_sink as open_sink
from ptrstream.sinks.registry import sink_names as sink_names

open_followers = create_tasks

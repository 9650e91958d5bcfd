"""The daemon: it moves spectra from the source through the engine into the store, and on to the sinks.

The event loop only waits. All work is done on threads. In the order in which a spectrum meets them:

- `receiver` takes spectra from the source, and `pipeline` hands them to the `engine_thread`, in order.
- There `recorder` runs the engine, with `mark_channel` before it, and `stream_monitor` and `alarm_stage`
  after it. `outbox` writes the result to the store.
- `services` runs the sinks, the outside channels and the web server.
- `maintenance` writes checkpoints when `checkpoint_schedule` says so, and deletes old results.

`main` joins these parts. `resume` finds where to start, and `settings` notices changes to the config.
"""

from ptrstream.daemon.main import Daemon

__all__ = ["Daemon"]

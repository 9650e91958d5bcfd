"""Start the heartbeat and, if the config has a [web] section, the HTTP server and the summaries."""

import asyncio

from ptrstream.config import Config
from ptrstream.status import StatusMonitor
from ptrstream.web.api.live import LiveSpectrum


async def serve(config: Config, monitor: StatusMonitor, live: LiveSpectrum | None = None) -> None:
    """Run until cancelled. This raises only if the token cannot be read."""
    # Without the section no port is taken, so that any number of daemons can share a machine.
    if "web" not in config.model_fields_set:
        await monitor.write_heartbeats()
        return
    token = config.web.read_token()
    from ptrstream.web.listener import listen
    from ptrstream.web.summaries import summarise

    parts = (
        monitor.write_heartbeats(),
        listen(config.web, token, monitor, live),
        summarise(config.store.path, monitor),
    )
    tasks = [asyncio.create_task(part) for part in parts]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

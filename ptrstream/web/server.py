"""Runs the monitor and, if the config has a [web] section, the listener and the summaries that it reads."""

import asyncio

from ptrstream.config import Config
from ptrstream.status import Monitor
from ptrstream.web.api.live import Live


async def serve(config: Config, monitor: Monitor, live: Live | None = None) -> None:
    """Runs until cancelled. Raises only for a token that cannot be read."""
    # Without the section no port is taken, so that any number of daemons can share a machine.
    if "web" not in config.model_fields_set:
        await monitor.beat()
        return
    token = config.web.read_token()
    from ptrstream.web.api.summaries import summarise
    from ptrstream.web.listener import listen

    parts = monitor.beat(), listen(config.web, token, monitor, live), summarise(config.store.path, monitor)
    tasks = [asyncio.create_task(part) for part in parts]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

"""``ptrstream run CONFIG`` with three stopwatches, for live_latency.py. They write beside CONFIG."""

import struct
import sys
import time
from pathlib import Path

from ptrstream.cli import main

REQUEST = struct.Struct("<qq")
"""The time of the reply and the length of the body, which follows."""


def add_stopwatches(folder):
    from ptrstream.formats.wire.spectrum import Decoder
    from ptrstream.sinks.influxdb.v1 import V1Api
    from ptrstream.status import StatusMonitor

    # Files and not lists, so that measuring adds nothing to the memory that is measured.
    received, stored, replied = ((folder / name).open("wb", 0) for name in ("received", "stored", "replied"))
    decode, on_result, write = Decoder.decode, StatusMonitor.on_result, V1Api.write

    def timed_decode(self, frames):
        now_ns = time.time_ns()
        spectrum = decode(self, frames)
        received.write(b"%d %d\n" % (spectrum.time_ns, now_ns))
        return spectrum

    def timed_on_result(self, result):
        """The daemon calls this once the result is committed."""
        stored.write(b"%d %d\n" % (result.time_ns, time.time_ns()))
        on_result(self, result)

    async def timed_write(self, body):
        reply = await write(self, body)
        if reply.status == 204:
            replied.write(REQUEST.pack(time.time_ns(), len(body)) + body)
        return reply

    Decoder.decode, StatusMonitor.on_result, V1Api.write = timed_decode, timed_on_result, timed_write


if __name__ == "__main__":
    add_stopwatches(Path(sys.argv[1]).parent)
    sys.exit(main(["run", sys.argv[1]]))

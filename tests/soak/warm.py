"""Loaded once into the process that the soak's programs are forked from.

Imports and kernels would otherwise take most of the run, and most kills would fall there.
"""

import importlib
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from ptrstream.cli import main
from tests.support.simulated import run, scenario

for name in (
    "cli.commands.run",
    "cli.commands.forward",
    "daemon",
    "sinks.influxdb.v1",
    "sources.zmq.forwarder",
):
    importlib.import_module(f"ptrstream.{name}")
run(scenario(spectra=3))


def command(log, arguments):
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    sys.exit(main(arguments))

"""Shortens the demo's first start by compiling on a second core.

numba compiles one kernel at a time, when it is first called. While the demo compiles the extract stage, a
child process compiles the fits of unlisted neighbours, which that stage needs last. It then runs `ptrstream
process` on a small table of count rates, which needs only the stages quantify and detect. All these kernels
stay in numba's cache, where the demo finds them.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ptrstream._support.child_process import ChildProcess, ParentLink
from ptrstream.cli import main as run_command
from ptrstream.cli.compile_progress import on_compile

_TABLE = """\
time,m21,m37,acetone
2024-06-14T10:00:00Z,10000,250000,1500
2024-06-14T10:00:01Z,10000,250000,1500
"""
_PATIENCE_S = 300.0
_KILL_WAIT_S = 1.0


@contextlib.contextmanager
def compile_later_stages(folder: Path) -> Iterator[None]:
    """Start the child process once anything has to be compiled. It writes its files into `folder`."""
    with contextlib.ExitStack() as stack:
        wanted = (os.cpu_count() or 1) > 1

        def start_child() -> None:
            nonlocal wanted
            if wanted:
                wanted = False
                # Without the child the demo only starts more slowly, so a failure needs no message.
                with contextlib.suppress(OSError):
                    child = ChildProcess(__name__, quiet=True)
                    stack.callback(child.kill, _KILL_WAIT_S)
                    child.send(folder, _PATIENCE_S)

        with on_compile(start_child):
            yield


def process_small_table(folder: Path) -> int:
    """Run `ptrstream process` with events on a table of count rates, and return its exit status."""
    table, out, events = (folder / name for name in ("rates.csv", "values.csv", "events.jsonl"))
    table.write_text(_TABLE, encoding="utf-8")
    return run_command(["process", str(table), "--out", str(out), "--events", str(events)])


def main(parent: ParentLink) -> None:
    """Do the work of the child process."""
    # Imported here, so that the demo's own start need not wait for numba.
    from ptrstream.extract.tof.neighbours.precompile import compile_local_fits

    folder = parent.receive()
    compile_local_fits()
    process_small_table(folder)

import itertools

import numba
import pytest

from ptrstream.cli.compile_progress import compile_progress

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def test_a_short_compile_takes_one_line_and_a_compiled_kernel_none():
    add = numba.njit(lambda x: x + 1)
    lines = []
    with compile_progress(lines.append, clock=lambda: 0.0):
        assert lines == []
        add(1), add(1.0)
    with compile_progress(lines.append):
        add(2)
    assert [line.split()[0] for line in lines] == ["Compiling"]


def test_a_long_compile_reports_every_few_seconds_and_does_not_count_the_pauses():
    # Each kernel takes 3 s, and an hour passes between two of them.
    clock = itertools.accumulate(itertools.cycle([3600.0, 3.0]))
    lines = []
    with compile_progress(lines.append, clock=lambda: next(clock)):
        for _ in range(4):
            numba.njit(lambda x: x)(1)
    assert [line.partition(" (")[0] for line in lines[1:]] == [
        "Compiling: kernel 2 is done after 6 s",
        "Compiling: kernel 4 is done after 12 s",
    ]

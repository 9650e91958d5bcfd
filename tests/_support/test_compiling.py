"""Compiled code on disk must never outlive the source that it was made from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ptrstream

CALLER = """
from ptrstream.callee import inner
from ptrstream._support.compiling import kernel

@kernel
def outer():
    return inner(1)[0]
"""
CALLEE = """
import numpy as np

from ptrstream.constant import NUMBER
from ptrstream._support.compiling import kernel

@kernel
def inner(size):
    return np.full(size, NUMBER).copy()
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "ptrstream"
    (package / "_support").mkdir(parents=True)
    shutil.copy(Path(ptrstream.__file__).parent / "_support/compiling.py", package / "_support")
    for name, text in {"__init__": "", "caller": CALLER, "callee": CALLEE, "constant": "NUMBER = 1"}.items():
        (package / f"{name}.py").write_text(text, encoding="utf-8")
    return package


def value_and_cache_hits(package, first=""):
    """Whether the caller came from the cache, and then whether the callee did."""
    code = (
        f"from ptrstream.caller import inner, outer\n{first}\n"
        "print(outer(), *(int(bool(kernel.stats.cache_hits)) for kernel in (outer, inner)))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    done = subprocess.run(
        [sys.executable, "-Bc", code], cwd=package.parent, env=environment, capture_output=True, check=True
    )
    return tuple(map(int, done.stdout.split()))


def test_a_kernel_is_compiled_anew_only_when_a_file_behind_it_changes(package):
    assert value_and_cache_hits(package) == (1, 0, 0)
    (package / "other.py").write_text("NUMBER = 3", encoding="utf-8")
    assert value_and_cache_hits(package) == (1, 1, 0)
    (package / "constant.py").write_text("NUMBER = 2", encoding="utf-8")
    assert value_and_cache_hits(package) == (2, 0, 0)


def test_a_cached_kernel_can_raise_and_can_be_built_into_a_new_caller(package):
    raising = "try: inner(-1)\nexcept ValueError: print(7)"
    assert value_and_cache_hits(package, raising) == (7, 1, 0, 0)
    (package / "caller.py").write_text(CALLER.replace("[0]", "[0] + 10"), encoding="utf-8")
    assert value_and_cache_hits(package, raising) == (7, 11, 0, 1)
    assert value_and_cache_hits(package) == (11, 1, 0)

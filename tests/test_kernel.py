"""Compiled code on disk must never outlive the source that it was made from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ptrstream

CALLER = """
from ptrstream.callee import inner
from ptrstream.kernel import kernel

@kernel
def outer():
    return inner()
"""
CALLEE = """
from ptrstream.constant import NUMBER
from ptrstream.kernel import kernel

@kernel
def inner():
    return NUMBER
"""


def test_a_kernel_is_compiled_anew_only_when_a_file_behind_it_changes(tmp_path):
    package = tmp_path / "ptrstream"
    package.mkdir()
    shutil.copy(Path(ptrstream.__file__).with_name("kernel.py"), package)
    for name, text in {"__init__": "", "caller": CALLER, "callee": CALLEE, "constant": "NUMBER = 1"}.items():
        (package / f"{name}.py").write_text(text, encoding="utf-8")

    def value_and_cache_hits():
        code = "from ptrstream.caller import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-Bc", code], cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        return tuple(map(int, done.stdout.split()))

    assert value_and_cache_hits() == (1, 0)
    (package / "other.py").write_text("NUMBER = 3", encoding="utf-8")
    assert value_and_cache_hits() == (1, 1)
    (package / "constant.py").write_text("NUMBER = 2", encoding="utf-8")
    assert value_and_cache_hits() == (2, 0)

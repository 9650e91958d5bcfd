import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.support.servers", "tests.support.mosquitto"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """With PTRSTREAM_NO_SKIPS set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("PTRSTREAM_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but PTRSTREAM_NO_SKIPS is set: {call.excinfo.value}"
    return report


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("PTRSTREAM_REAL_DATA")
    if not folder:
        pytest.skip("set PTRSTREAM_REAL_DATA to the folder of real instrument files")
    return Path(folder)

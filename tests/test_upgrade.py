"""After an upgrade, the engine must never carry on with the constants of the old program."""

import shutil
from pathlib import Path

import pytest

import ptrstream
from ptrstream._support import program_digest as digests
from ptrstream.chem import compounds
from ptrstream.engine import Engine, capture_state, load_state
from ptrstream.model import Peak
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import scenario

PACKAGE = Path(ptrstream.__file__).parent
PARTS = sorted(path.name for path in PACKAGE.iterdir() if path.name not in ("__pycache__", "py.typed"))
ACETONE = [Peak("acetone", 59.04914, "C3H7O+")]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A copy of the package, which the digest takes for the running program."""
    copy = shutil.copytree(PACKAGE, tmp_path / "ptrstream", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(digests, "_PACKAGE", copy)
    restart()
    yield copy
    restart()


def restart():
    digests.program_digest.cache_clear()


def test_a_new_rate_constant_holds_after_a_restart(installed, monkeypatch):
    first, second = (spectrum for spectrum, _ in Instrument(scenario(spectra=2)).run())
    old = Engine(peaks=ACETONE)
    old.process(first)
    state, ppb_before = capture_state(old)(), Engine(peaks=ACETONE).process(second).ppb
    restart()
    assert load_state(Engine(peaks=ACETONE), state)

    table = installed / "chem/compounds.py"
    table.write_text(table.read_text("utf-8").replace('"C3H7O+": (3.25', '"C3H7O+": (3.90'), "utf-8")
    monkeypatch.setitem(compounds._RATE_CONSTANTS, "C3H7O+", (3.90, "a newer table"))
    restart()
    new = Engine(peaks=ACETONE)
    assert not load_state(new, state)
    assert new.process(second).ppb == pytest.approx(ppb_before * 3.25 / 3.90, rel=1e-5)


def test_every_part_of_the_package_counts(installed):
    files = [min(path.rglob("*.py")) if path.is_dir() else path for path in map(installed.joinpath, PARTS)]
    seen = {digests.program_digest()}
    for file in [*files, installed / "detect/tracers.csv"]:
        file.write_bytes(file.read_bytes() + b"\n")
        restart()
        seen.add(digests.program_digest())
    assert len(seen) == len(files) + 2


def test_state_that_is_saved_during_an_upgrade_belongs_to_the_old_program(installed):
    running = Engine()
    (installed / "model.py").write_bytes(b"")
    restart()
    assert not load_state(Engine(), capture_state(running)())


def test_line_ends_do_not_count(installed):
    before, file = digests.program_digest(), installed / "model.py"
    file.write_bytes(file.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    restart()
    assert digests.program_digest() == before

"""The kernels that are compiled ahead are the very ones that spectra need."""

from ptrstream.extract.tof.neighbours.precompile import compile_local_fits
from ptrstream.extract.tof.neighbours.search import search_regions
from ptrstream.extract.tof.neighbours.suspects import fit_suspects
from tests.support.simulated import AIR, run, scenario


def test_spectra_need_no_other_signature():
    compile_local_fits()
    neighbour = {"name": "neighbour", "mz": 79.067, "cps": 0, "listed": False}
    plume = {"start_s": 3, "duration_s": 9, "shape": "square", "add": {"neighbour": 5000}}
    run(scenario([*AIR, neighbour], plumes=[plume], spectra=6))
    assert len(search_regions.signatures) == len(fit_suspects.signatures) == 1

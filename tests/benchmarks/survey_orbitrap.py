"""Survey simulated Orbitrap campaigns of 300 ions: ``python -m tests.benchmarks.survey_orbitrap``."""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from ptrstream.cli import main as ptrstream
from tests.benchmarks.survey_confidence import report
from tests.support.surveyed import rows_of
from tests.support.surveyed_orbitrap import IODIDE, NITRATE, ROOM_AIR, molecules, record, scenario, score

CAMPAIGNS = {
    "nitrate": (NITRATE, ("NO3-", "NO3-", "-"), ()),
    "iodide": (IODIDE, ("I-",), ()),
    "cations": (ROOM_AIR, ("H+", "NH4+", "Na+"), ("--adducts", "NH4+,Na+")),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scans", type=int, default=120)
    options, status, formulas = parser.parse_args(), 0, []
    for name, (source, endings, flags) in CAMPAIGNS.items():
        ions = source | molecules(300, endings, options.seed)
        scene = scenario(ions, spectra=options.scans, seed=options.seed)
        with tempfile.TemporaryDirectory() as folder:
            truth, out = record(scene, Path(folder), 2), Path(folder) / "list.csv"
            start = time.perf_counter()
            status |= ptrstream(["survey", folder, "--out", str(out), *flags])
            seconds, rows = time.perf_counter() - start, rows_of(out)
        result = score(scene, truth, rows)
        print(f"{name}: {len(rows)} rows and {len(result.wanted)} resolved ions in {seconds:.1f} s")
        for fault, cases in list(result._asdict().items())[1:]:
            print(f"  {fault} {len(cases)}: {cases[:6]}")
        wrong = len(result.missed) + len(result.unnamed) + len(result.misnamed)
        status |= wrong > 0.05 * len(result.wanted) or len(result.false) > 0.01 * len(rows)
        formulas += [
            SimpleNamespace(ion=row["ion"], confidence=float(row["confidence"]), right=row["ion"] in ions)
            for row in rows
            if row["ion"] and not row["isotopologue_of"]
        ]
    report("All three campaigns", formulas)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""How far compounds left out of the standard are from truth: python -m tests.benchmarks.left_out"""

import numpy as np

from ptrstream.model import Peak
from tests.support.drift_tube import PER_K, Bench

TABLE = ((21.0, 0.3), (33.0, 0.45), (59.0, 0.7), (79.0, 0.85), (107.0, 0.95), (181.0, 1.0), (400.0, 1.0))
STANDARDS = {
    1: [59],
    2: [59, 93],
    3: [45, 79, 107],
    5: [33, 59, 79, 107, 181],
    13: [33, 42, 45, 54, 59, 71, 73, 79, 93, 107, 121, 181, 297],
}
LEFT_OUT = [47, 63, 69, 87, 105, 137, 153, 205]


def root(mz):
    return np.sqrt(mz / 21.0)


def table(mz):
    return np.interp(mz, *np.array(TABLE).T) / TABLE[0][1]


# The file's points, and the true transmission over that of the primary ion.
INSTRUMENTS = {
    "as the file's": (TABLE, table),
    "square root": ((), root),
    "square root, not the file's": (TABLE, root),
    "power law +0.25": ((), lambda mz: root(mz) * (mz / 60.0) ** 0.25),
    "power law -0.5": ((), lambda mz: root(mz) * (mz / 60.0) ** -0.5),
    "low-mass cutoff": ((), lambda mz: root(mz) / (1.0 + np.exp((44.3 - mz) / 5.5))),
    "high-mass roll-off": ((), lambda mz: root(mz) / (1.0 + np.exp((mz - 230.0) / 45.0))),
}


def errors(instrument, count, k_scatter, seed):
    """Relative errors inside and beyond the standards' range.

    The standards' true k scatter about the listed ones. A left-out compound's own k error would add in full.
    """
    rng = np.random.default_rng(seed)
    points, passed = INSTRUMENTS[instrument]
    standards = STANDARDS[count]
    k = {mz: rng.uniform(1.7, 3.8) for mz in sorted(standards + LEFT_OUT)}
    off = {mz: np.exp(rng.normal(0.0, k_scatter)) if mz in standards else 1.0 for mz in k}
    rates = {f"m{mz}": 0.7 * PER_K * k[mz] * off[mz] * passed(mz) for mz in k}
    peaks = [Peak(f"m{mz}", float(mz), k=k[mz]) for mz in k]
    bench = Bench(peaks, points, standard={"ppb": {f"m{mz}": 1.0 for mz in standards}})
    bench.calibrate(rates)
    ppb = bench.measure(rates)
    error = np.array([ppb[f"m{mz}"] - 1.0 for mz in LEFT_OUT])
    inside = np.array([standards[0] < mz < standards[-1] for mz in LEFT_OUT])
    return error[inside], error[~inside]


def main():
    print("RMS (largest) error in %, inside | beyond the standards' range, for k scatter of 0, 5 and 10%")
    for instrument in INSTRUMENTS:
        for count in STANDARDS:
            cells = []
            for k_scatter, seeds in ((0.0, 1), (0.05, 10), (0.1, 10)):
                runs = [errors(instrument, count, k_scatter, seed) for seed in range(seeds)]
                sides = [100.0 * np.abs(np.concatenate(side)) for side in zip(*runs, strict=True)]
                texts = [
                    f"{np.sqrt(np.mean(e**2)):5.1f} ({e.max():3.0f})" if e.size else " " * 11 for e in sides
                ]
                cells.append(" |".join(texts))
            print(f"{instrument:28}{count:3}  " + "    ".join(cells))


if __name__ == "__main__":
    main()

"""Make a store, export it as a user would, and read the files with other people's readers."""

import csv
import warnings

import icartt
import numpy as np
import xarray

from ptrstream.cli import main
from ptrstream.model import Flag, Ion, Method, Result
from ptrstream.store.writer import Store

NOON_NS = 1_717_243_200 * 10**9  # 2024-06-01T12:00Z
ARCHIVE = """
[export]
pi_name = "Doe, Jo"
organization = "A University"
mission = "TEST"
revision = "R0"
data_id = "TEST-PTR"
location_id = "VAN"
"""
ICT = "TEST-PTR_VAN_20240601_R0.ict"


def method(*names, settings="{}", **mz):
    """Make a method with these ions. Those given as keywords have that m/z."""
    masses = {name: 50.0 + place for place, name in enumerate(names)} | mz
    ions = tuple(Ion(name, mass, None, 2.0, "list", 1.0, 1.0, 1.0, None) for name, mass in masses.items())
    return Method(ions, (), settings)


PLAIN = method("a")


def result(second, ppb=1.0, *, of=PLAIN, **fields):
    """Make a result. By default it is one second of ambient air, with errors of a tenth."""
    ppb = np.full(len(of.ions), ppb, np.float32)
    none = np.zeros(0, np.float32)
    usual = {
        "run": "run",
        "seq": round(second * 1000),
        "time_ns": NOON_NS + round(second * 1e9),
        "duration_s": 1.0,
        "mode": "ambient",
        "flags": Flag(0),
        "axis": None,
        "residual_ppm": np.nan,
        "method": of,
        "cps": 100 * ppb,
        "cps_err": 10 * ppb,
        "ppb": ppb,
        "ppb_err": ppb / 10,
        "ion_flags": np.zeros(ppb.size, np.uint32),
        "reagent_cps": none,
        "reagent_cps_err": none,
        "instrument": {},
        "channels": {},
    }
    return Result(**(usual | fields))


class Site:
    """A folder with a config and a store of `results`. Its methods export them, and read the file back."""

    def __init__(self, folder, results, config=ARCHIVE):
        self.folder, self.config = folder, folder / "ptr.toml"
        self.config.write_text(config, encoding="utf-8")
        with Store(folder / "store") as store:
            for one in results:
                store.add_result(one)

    def run(self, name, *options):
        return main(["export", str(self.config), "--out", str(self.folder / name), *options])

    def csv(self, *options):
        assert self.run("out.csv", *options) == 0
        with (self.folder / "out.csv").open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))

    def netcdf(self, *options):
        assert self.run("out.nc", *options) == 0
        return xarray.load_dataset(self.folder / "out.nc")

    def icartt(self, *options):
        assert self.run(ICT, *options) == 0
        return read_icartt(self.folder / ICT)


def read_icartt(path):
    """Read with the package icartt, and make errors of its warnings about a wrong header or name."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return icartt.Dataset(path)


def numbers(cells):
    return np.array([float(cell or "nan") for cell in cells])

"""Find the input files of ``ptrstream process``, and keep its outputs from overwriting any of them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from ptrstream.formats import readers
from ptrstream.model import ConfigError

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def is_table(path: Path) -> bool:
    """Return whether `path` is a file that is named like a table of count rates."""
    return path.suffix.lower() in _TABLE_SUFFIXES and path.is_file()


def tables_in(folders: Iterable[Path], excluded: Iterable[Path]) -> list[Path]:
    """Return the tables in and below `folders`."""
    ours = {path.resolve() for path in excluded}
    found = (path for folder in folders for path in sorted(folder.rglob("*")))
    return [path for path in found if is_table(path) and path.resolve() not in ours]


def work_folder(out: Path) -> Path:
    """Return where a parallel run keeps finished work: beside `out`, unless that is a device or a pipe."""
    name = f"{out.name}.work"
    return Path(name) if out.exists() and not out.is_file() else out.parent / name


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Raise `ConfigError` if an output would destroy an input, raw data, or the other output."""
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ConfigError(f"{outputs[0]}: --out and --events name the same file")
    for path in outputs:
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ConfigError(f"{path}: is an input of this run, and will not be overwritten")
        # With "--out *.h5", the shell makes the first raw file the output.
        if path.suffix.lower() in readers.SUFFIXES:
            raise ConfigError(f"{path}: is named like raw data; the output is text, such as results.csv")

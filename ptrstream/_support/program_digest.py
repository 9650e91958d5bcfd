"""A digest that changes whenever the program does.

Saved state and resumable work hold numbers that were computed from the program's constants. They may be
used again only by the very same program. The digest covers the whole package, because a list of the files
that matter would sooner or later miss one.
"""

import functools
import hashlib
from importlib import metadata
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_SUFFIXES = (".py", ".csv")


@functools.cache
def program_digest() -> str:
    """Return the digest of the code and the data tables. It is the same on every operating system."""
    # The masses and abundances of the isotopes come from molmass.
    digest = hashlib.sha256(metadata.version("molmass").encode())
    files = [path for suffix in _SUFFIXES for path in _PACKAGE.rglob(f"[!.]*{suffix}")]
    for path in sorted(files, key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()

"""An error as one line for the user."""

from ptrstream.model import InputError


def describe_error(error: Exception) -> str:
    """Return what went wrong, without a traceback."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, RuntimeError) and "no locator available" in str(error):
        return "the compiled kernels cannot be kept; set NUMBA_CACHE_DIR to a folder that can be written"
    return f"internal error: {type(error).__name__}: {error} (set PTRSTREAM_TRACEBACK=1 to see where)"

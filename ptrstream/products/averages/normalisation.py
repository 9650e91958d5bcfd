"""Other names for what `quantify.stored_normalisation` defines."""

from ptrstream.quantify.stored_normalisation import ReferenceSignal as Divisor
from ptrstream.quantify.stored_normalisation import StoredNormalisation as Divisors
from ptrstream.quantify.stored_normalisation import shared_error_factor

__all__ = ["Divisor", "Divisors", "shared_error_factor"]

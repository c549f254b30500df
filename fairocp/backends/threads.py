"""One thread for the BLAS in CasADi's wheel.

MUMPS gives it only small blocks, on which more threads just wait.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import casadi


@cache
def _blas() -> ctypes.CDLL | None:
    """The wheel's own OpenBLAS, if it has one. threadpoolctl does not know it by this name."""
    copies = Path(casadi.__file__).parent.glob("libcasadi-tp-openblas.*")
    # The wheel holds several copies, and the one that Ipopt loads ends in ".0".
    for path in sorted(copies, key=lambda path: path.suffix != ".0"):
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(str(path))
            if hasattr(library, "openblas_set_num_threads"):
                return library
    return None


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Unless the user has chosen a number, through OPENBLAS_NUM_THREADS."""
    if "OPENBLAS_NUM_THREADS" in os.environ or (library := _blas()) is None:
        yield
        return
    before = library.openblas_get_num_threads()
    library.openblas_set_num_threads(1)
    try:
        yield
    finally:
        library.openblas_set_num_threads(before)

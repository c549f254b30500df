"""How every kernel is compiled: on its first call, and then kept on disk for later runs."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.options import DefaultOptions

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # A call would copy a whole tuple of arrays.
    "forceinline": True,
    "no_cfunc_wrapper": True,
    # Fused products and reciprocals, which keep infinities and NaN as they are.
    "fastmath": {"contract", "arcp"},
}
if hasattr(DefaultOptions, "_nrt"):
    # Kernels allocate nothing, and counting references to their arrays would take most of the time.
    _OPTIONS["_nrt"] = False


def compiled(function: _Function) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder for the cache can be written, so each run compiles anew.
        return cast(_Function, numba.njit(**_OPTIONS)(function))

"""How every kernel is compiled: on its first call, and then kept on disk for later runs."""

import contextlib
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.options import DefaultOptions
from numba.extending import is_jitted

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


@cache
def _fingerprint(name: str) -> str:
    """Of a module's source, and of the constants, kernels and tuples that it imports.

    Numba compiles all of those in, but itself notices a change only in a kernel's own file.
    """
    module = sys.modules[name]
    parts = [inspect.getsource(module), inspect.getsource(sys.modules[__name__])]
    for key, value in vars(module).items():
        if isinstance(value, float | int):
            parts.append(f"{key} = {value!r}")
        is_tuple = isinstance(value, type) and issubclass(value, tuple)
        if (is_tuple or is_jitted(value)) and value.__module__ != name:
            parts.append(_fingerprint(value.__module__))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


class _ForgivingCache(FunctionCache):
    """A damaged or unwritable cache only costs the time to compile again."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: _Function) -> _Function:
    kernel = numba.njit(**_OPTIONS)(function)
    # With no source to read, or no folder to write to, each run compiles anew.
    with contextlib.suppress(OSError, RuntimeError):
        # The cache's files are named after the function.
        function.__qualname__ += f".{_fingerprint(function.__module__)}"
        kernel._cache = _ForgivingCache(function)
    return cast(_Function, kernel)

"""A user's functions that extend our models, and errors that point into it."""

import contextlib
import logging
import os
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairocp.errors import InputError
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel


Extend = Callable[["ConcreteModel"], object]
"""Called on each Problem 1 before it is discretised, or on Problem 2 or 4. It returns nothing."""

_LIBRARIES = (
    str(Path(__file__).parents[1]) + os.sep,
    *(sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")),
    "<frozen",
)


@dataclass(frozen=True)
class Extension:
    """What a model is told of the world outside it, and the function that may change it."""

    scenario: Scenario
    function: Extend | None = None
    now: float = 0.0
    """The plant's time at the model's t = 0."""

    def __post_init__(self) -> None:
        check_function("extend", self.function)


def check_function(keyword: str, function: Extend | None) -> None:
    if not (function is None or callable(function)):
        raise InputError(f"{keyword} must be a function of the model, not {function!r}")


def function_name(function: Extend) -> str:
    """With its file's, for the record. Neither is ever loaded again."""
    name = getattr(function, "__name__", type(function).__name__)
    code = getattr(function, "__code__", None)
    return f"{name} in {Path(code.co_filename).name}" if code else name


@contextlib.contextmanager
def pyomo_silenced() -> Iterator[None]:
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def users_errors(doing: str) -> Iterator[None]:
    """Raise an exception from a user's code as one line that gives its file and line."""
    try:
        # Pyomo logs each failure of a rule at length before it raises.
        with pyomo_silenced():
            yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        reason = " ".join(f"{type(error).__name__}: {_message(error)}".split())
        raise InputError(f"{doing}{_place(error)}: {reason}") from error


def _message(error: BaseException) -> str:
    return error.msg if isinstance(error, SyntaxError) else str(error)


def _place(error: BaseException) -> str:
    """The innermost line that is not a library's."""
    if isinstance(error, SyntaxError) and error.lineno:
        return f", {error.filename}, line {error.lineno}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    # Pyomo wraps some rules in code that it makes from a string.
    own = [frame for frame in own if frame.filename != "<string>"] or own
    return f", {own[-1].filename}, line {own[-1].lineno}" if own else ""


def read_extension(path: Path) -> tuple[Extend | None, Extend | None]:
    """Run a Python file, and return its functions `extend` and `extend_window`.

    The file is no module, so its functions travel whole to worker processes.
    """
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--extend {path}: {error.strerror}") from None
    names: dict[str, Any] = {"__name__": "fairocp_extension", "__file__": str(path)}
    with users_errors("--extend"):
        exec(compile(source, str(path), "exec", dont_inherit=True), names)
    extend, extend_window = names.get("extend"), names.get("extend_window")
    if not (callable(extend) or callable(extend_window)):
        raise InputError(
            f"--extend {path}: the file defines no function extend(model) or extend_window(model)"
        )
    return extend, extend_window

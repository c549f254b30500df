"""A user's function that extends Problem 1, and errors that point into it."""

import contextlib
import logging
import os
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fairocp.errors import InputError
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel


Extend = Callable[["ConcreteModel"], object]
"""Called on each Problem 1 before it is discretised. What it returns is ignored."""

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
        if not (self.function is None or callable(self.function)):
            raise InputError(f"extend must be a function of the model, not {self.function!r}")

    @property
    def name(self) -> str:
        """The function's name and its file's, for the record. Neither is ever loaded again."""
        name = getattr(self.function, "__name__", type(self.function).__name__)
        code = getattr(self.function, "__code__", None)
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


def read_extension(path: Path) -> Extend:
    """Run a Python file, and return its function `extend`.

    The file is no module, so its functions travel whole to worker processes.
    """
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--extend {path}: {error.strerror}") from None
    names: dict[str, object] = {"__name__": "fairocp_extension", "__file__": str(path)}
    with users_errors("--extend"):
        exec(compile(source, str(path), "exec", dont_inherit=True), names)
    function = names.get("extend")
    if not callable(function):
        raise InputError(f"--extend {path}: the file defines no function extend(model)")
    return function

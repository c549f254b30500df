"""The `fairocp` command. Nothing heavy is imported until a command needs it."""

import io
import sys
import warnings
from typing import Any

from fairocp.cli.commands import app
from fairocp.errors import FairocpError, FairocpWarning, NoSolutionError


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main() -> None:
    """Exits with 0 when done, 1 for no solution, 2 for bad input and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FairocpWarning)
        warnings.showwarning = show
        try:
            app(prog_name="fairocp")
        except FairocpError as error:
            _say("error", error)
            sys.exit(1 if isinstance(error, NoSolutionError) else 2)
        except MemoryError:
            _say("error", "out of memory; shorten the horizon or lengthen control.decision_window")
            sys.exit(1)

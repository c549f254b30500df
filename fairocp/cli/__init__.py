"""The `fairocp` command. Nothing heavy is imported until a command needs it."""

import atexit
import contextlib
import errno
import gc
import io
import sys
import warnings

from fairocp.errors import FairocpError, FairocpWarning, NoSolutionError
from fairocp.process import SafeStream, reopen_closed_streams

_INTERRUPTED = 130
_READER_LEFT = (errno.EPIPE, errno.EINVAL)
"""As `head` does, which is no fault. Windows reports it as the second."""
_YOUNG_OBJECTS = 50_000
"""Python collects garbage after 700 new objects, which takes a tenth of a comparison's time."""


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _dispatch() -> int:
    try:
        from fairocp.cli.commands import app

        arguments = None if sys.argv[1:] else ["--help"]
        return app(arguments, prog_name="fairocp", standalone_mode=False) or 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except FairocpError as error:
        _say("error", error)
        return 1 if isinstance(error, NoSolutionError) else 2
    except MemoryError:
        _say("error", "out of memory; shorten the horizon or lengthen control.decision_window")
        return 1
    except Exception as error:
        # Click's classes live in one package or another, by the version of Typer.
        if isinstance(error.__cause__, KeyboardInterrupt):
            return _INTERRUPTED
        if not hasattr(error, "format_message"):
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "fairocp")
        _say("error", f"{error.format_message()} (see {command} --help)")
        return 2


def main() -> None:
    """Exits with 0 when done, 1 for no solution, 2 for bad input or output, and 130 on Ctrl-C."""
    reopen_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # A last collection would only delay the exit.
    gc.set_threshold(_YOUNG_OBJECTS)
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    with (
        contextlib.redirect_stdout(output := SafeStream(sys.stdout)),
        contextlib.redirect_stderr(SafeStream(sys.stderr)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", FairocpWarning)
        warnings.showwarning = show
        status = _dispatch()
        output.flush()
        if status == _INTERRUPTED:
            print("Interrupted.", file=sys.stderr)
        elif output.error and output.error.errno not in _READER_LEFT:
            _say("error", f"standard output: {output.error.strerror}")
            status = status or 2
    sys.exit(status)

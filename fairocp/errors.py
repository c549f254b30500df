"""What fairocp raises and warns with. Every message is one line that is fit to show a user."""

import contextlib
import warnings
from collections.abc import Iterator


class FairocpError(Exception):
    """Base of every error that fairocp raises on purpose."""


class InputError(FairocpError, ValueError):
    """A bad scenario, data file, option or observation. The command line exits with 2."""


class NoSolutionError(FairocpError):
    """No schedule that holds the limits was found. The command line exits with 1."""


class FairocpWarning(UserWarning):
    """Something that a user should know about work that went on."""


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Collect the text of our warnings, and then issue every warning as it would have been."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FairocpWarning)
            yield messages
    finally:
        for warning in caught:
            if issubclass(warning.category, FairocpWarning):
                messages.append(str(warning.message))
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )

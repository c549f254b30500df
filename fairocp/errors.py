"""What fairocp raises and warns with. Every message is one line that is fit to show a user."""


class FairocpError(Exception):
    """Base of every error that fairocp raises on purpose."""


class InputError(FairocpError, ValueError):
    """A bad scenario, data file, option or observation. The command line exits with 2."""


class NoSolutionError(FairocpError):
    """No schedule that holds the limits was found. The command line exits with 1."""


class FairocpWarning(UserWarning):
    """Something that a user should know about work that went on."""

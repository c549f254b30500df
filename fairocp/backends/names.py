"""The names of the solver routes, and their options. Checking these imports no solver."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fairocp.errors import InputError
from fairocp.textfiles import read_text

SOLVERS = ("auto", "casadi", "ipopt", "cyipopt")
PLUGIN = "fairocp_ipopt"
"""The bundled Ipopt's name in Pyomo's `SolverFactory`."""

Setting = str | int | float
Options = Mapping[str, Setting]

AMPL_OPTIONS = ("halt_on_ampl_error", "wantsol", "maxit", "outlev")
"""These belong to the executable's AMPL interface, and Ipopt itself does not know them."""

_MAX_PROFILE_BYTES = 2**20
_QUOTED_CHARACTERS = 60
"""Of a bad line, so that the error stays short."""
_OPTION = re.compile(
    r"\s*(?P<name>[A-Za-z][\w.]*)"
    r'\s+(?:"(?P<quoted>[^"]*)"|(?P<value>[^\s"#=][^\s"#]*))'
    r"\s*(?:#.*)?"
)
_INTEGER = re.compile(r"[-+]?\d{1,9}")
"""Short enough for Ipopt's 32 bits."""
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")


@dataclass(frozen=True)
class Route:
    """A way to reach Ipopt, with the user's own Ipopt options.

    `auto` is `casadi`, except that one-window steps try the fast path first.
    """

    name: str = "auto"
    options: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.name not in SOLVERS:
            raise InputError(f"no solver is named {self.name!r}; choose from {', '.join(SOLVERS)}")


def read_options(path: str | os.PathLike[str]) -> Options:
    """Read a profile in Ipopt's format: `name value` on each line, and `#` before a comment."""
    options: dict[str, Setting] = {}
    for number, line in enumerate(read_text(Path(path), _MAX_PROFILE_BYTES).split("\n"), 1):
        if not line.partition("#")[0].strip():
            continue
        found = _OPTION.fullmatch(line)
        if found is None:
            raise InputError(
                f"{path}, line {number}: expected `name value`, as in `tol 1e-8`, "
                f"not {line[:_QUOTED_CHARACTERS]!r}"
            )
        if found["name"] in options:
            raise InputError(f"{path}, line {number}: {found['name']} is set twice")
        options[found["name"]] = typed(found["value"]) if found["value"] else found["quoted"]
    return options


def typed(text: str) -> Setting:
    """The number that the text spells, or else the text."""
    if not _NUMBER.fullmatch(text):
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text.lower().replace("d", "e"))

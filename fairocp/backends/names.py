"""The names of the solver routes, apart from the routes so that checking one imports no solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fairocp.errors import InputError

SOLVERS = ("auto", "casadi", "ipopt", "cyipopt")

Options = Mapping[str, str | int | float]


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

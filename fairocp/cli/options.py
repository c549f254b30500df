"""The options that commands share, and how their text becomes values."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Argument, Option

from fairocp.backends.names import SOLVERS, Options, read_options
from fairocp.errors import InputError
from fairocp.textfiles import find_file, readable

if TYPE_CHECKING:
    from fairocp.extend.extension import Extend

ScenarioName = Annotated[
    str,
    Argument(
        metavar="SCENARIO",
        help="A TOML file, a result folder, or light, heavy, dynamic, three-class or quoted.",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Where to write. By default a folder in ./results.")
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a scenario key, such as fairness.threshold=0.2. Repeatable.",
    ),
]
SolverName = Annotated[
    str, Option(metavar="NAME", help=f"The route to Ipopt: {', '.join(SOLVERS)}.")
]
SolverOptions = Annotated[
    Path | None, Option(metavar="FILE", help="A file of Ipopt options, `name value` a line.")
]
ExtensionFile = Annotated[
    Path | None,
    Option(metavar="FILE.py", help="Apply this file's extend(model) and extend_window(model)."),
]
Seeds = Annotated[int, Option(metavar="N", help="How many seeds, counting up from the scenario's.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Processes. By default one for each core.")]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="Have offline return its best after this long.")
]
Formats = Annotated[
    str, Option("--plot-format", metavar="A,B", help="Of png, pdf and svg; or none.")
]


def _pair(flag: str, text: str) -> tuple[str, str]:
    text = readable(text)
    # A class's name may hold an equals sign, so such a key runs on to one of a class's own keys.
    found = re.fullmatch(r"(classes\..+?\.[\w.]+)\s*=(.*)", text, re.S) or re.fullmatch(
        r"([^=]+)=(.*)", text, re.S
    )
    if not found or not found[2].strip():
        raise InputError(
            f"{flag} {text}: expected KEY={'VALUE' if flag == '--set' else 'V1,V2,...'}"
        )
    return found[1].strip(), found[2]


def overrides(settings: list[str] | None, time_limit: float | None) -> dict[str, object]:
    from fairocp.scenario.keys import parse_value

    values = {
        key: parse_value(text)
        for key, text in (_pair("--set", setting) for setting in settings or [])
    }
    return values if time_limit is None else {**values, "offline.time_limit": time_limit}


def grid(varied: list[str]) -> dict[str, list[object]]:
    """Commas inside brackets or braces belong to the value."""
    from fairocp.scenario.keys import parse_value

    values: dict[str, list[object]] = {}
    for key, text in (_pair("--vary", one) for one in varied):
        if key in values:
            raise InputError(f"--vary {key} is given twice")
        parts: list[str] = []
        for part in text.split(","):
            if parts and sum(map(parts[-1].count, "[{")) > sum(map(parts[-1].count, "]}")):
                part = f"{parts.pop()},{part}"
            parts.append(part)
        values[key] = [parse_value(part) for part in parts if part.strip()]
    return values


def formats(text: str) -> list[str]:
    return [kind for part in text.lower().split(",") if (kind := part.strip()) not in ("", "none")]


class Solving(TypedDict):
    """The keywords that `run`, `compare` and `sweep` share."""

    extend: "Extend | None"
    extend_window: "Extend | None"
    solver: str
    solver_options: Options | None
    progress: bool


def solving(solver: str, profile: Path | None, extension: Path | None) -> Solving:
    from fairocp.extend.extension import read_extension

    extend, extend_window = (None, None) if extension is None else read_extension(extension)
    return Solving(
        extend=extend,
        extend_window=extend_window,
        solver=solver,
        solver_options=None if profile is None else read_options(profile),
        progress=True,
    )


def folder(out: Path | None, name: str, suffix: str = "") -> Path:
    safe = re.sub(r"[^\w.-]+", "_", name)[:100].strip("._") or "scenario"
    return out or find_file(f"results/{safe}{suffix}")

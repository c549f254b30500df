"""Scenario files: finding, decoding and writing them."""

import contextlib
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

import fairocp.limits as limits
from fairocp.errors import InputError
from fairocp.scenario.schema import Scenario
from fairocp.textfiles import read_text

PRESETS = ("light", "heavy", "dynamic", "three-class")

_SLIPS = (
    (r"[^\S \t]|[\u200b\ufeff]", "replace the special space by a plain one"),
    ("[“”‘’„]", "use straight quotation marks"),
    (r"=\s*(?:True|TRUE|False|FALSE|Inf|INF)\b", "write true, false and inf in lower case"),
    ("[−–—]\\d", "write the minus sign as a plain hyphen"),
    ("^```", "remove the Markdown fence"),
    (r"=\s*\d+,\d+\s*$", "write numbers with a decimal point and no commas"),
    (r'"[^"]*\\', "write paths with / between folders"),
)


def preset_text(name: str) -> str:
    if name not in PRESETS:
        raise InputError(f"no preset is named {name!r}; the presets are {', '.join(PRESETS)}")
    return (resources.files("fairocp") / "presets" / f"{name}.toml").read_text(encoding="utf-8")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        raw = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = (
            text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        )[:80]
        hint = next(
            (f"; {hint}" for pattern, hint in _SLIPS if re.search(pattern, line.partition("#")[0])),
            "",
        )
        raise InputError(f"{path} is not valid TOML: {error}: {line!r}{hint}") from error
    if not raw:
        raise InputError(f"{path} is empty; `fairocp init` prints a scenario to start from")
    return raw


def _beside(scenario: Path, name: str) -> str:
    """The full path of a file that a scenario names, perhaps with Windows' separators or a ~."""
    file = Path(name.replace("\\", "/"))
    with contextlib.suppress(RuntimeError, ValueError):  # "~old.csv" is nobody's home.
        file = file.expanduser()
    return str(scenario.absolute().parent / file)


def read(source: str | Path) -> dict[str, Any]:
    """The raw tables of a preset or a TOML file, with its name and its data file's full path."""
    if isinstance(source, str) and source in PRESETS:
        return {"name": source, **tomllib.loads(preset_text(source))}
    path = Path(source)
    try:
        if path.is_dir() and (path / "scenario.toml").is_file():
            path = path / "scenario.toml"
        if not path.is_file():
            raise InputError(
                f"{source}: no such scenario file, and the presets are {', '.join(PRESETS)}"
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    raw = _parse(read_text(path, limits.MAX_SCENARIO_BYTES), path)
    data = raw.get("data")
    if isinstance(data, dict) and isinstance(data.get("file"), str):
        data["file"] = _beside(path, data["file"])
    # A name that the locale could not decode can be neither saved nor made into a folder's.
    return {"name": re.sub("[\udc80-\udcff]+", "_", path.stem), **raw}


def to_toml(scenario: Scenario) -> str:
    """The scenario with every default written out and its data inline, so that it stands alone."""
    raw = scenario.model_dump(exclude_none=True, exclude={"data"})
    for custom in (raw["fairness"]["measure"], *(user.get("dropout") for user in raw["classes"])):
        if isinstance(custom, dict):
            custom.pop("function", None)
    return tomli_w.dumps(raw)

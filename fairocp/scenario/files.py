"""Scenario files: finding and decoding them, restating earlier formats, and writing them."""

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
from fairocp.summary import FORMAT_VERSION
from fairocp.textfiles import read_text

Raw = dict[str, Any]
"""A scenario's tables before validation."""

PRESETS = ("light", "heavy", "dynamic", "three-class", "quoted")

_LEFT_OUT = {
    "charge": "at_admission",
    "gate": "quota",
    "backlog_sensitivity": 0.0,
    "learning": True,
    "price_error": 0.0,
    "patience_error": 0.0,
    "waiting_weight": 0.0,
    "unserved": 0.0,
}
"""Keys that are written only where they are used, so that other files stay as they always were."""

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


def _parse(text: str, path: Path) -> Raw:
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


def read(source: str | Path) -> Raw:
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


def upgrade(raw: Raw) -> None:
    """Bring a raw scenario to today's format. One that states no format is already in it."""
    version = raw.get("format_version", FORMAT_VERSION)
    if isinstance(version, bool) or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"format_version {version!r} is not known to this release, which reads 1 to "
            f"{FORMAT_VERSION}; upgrade fairocp"
        )
    if version == 1:
        _from_format_1(raw)
    raw["format_version"] = FORMAT_VERSION


def _from_format_1(raw: Raw) -> None:
    """Format 1 fixed the barrier's gains and `surge`'s ranges at the paper's numbers."""
    control = raw.get("control")
    if not isinstance(control, dict):
        return
    if control.get("price_max") != 10:
        _set_default(raw, "surge", "price_max", 10.0)
    if control.get("admission_max", 1) != 1:
        _set_default(raw, "surge", "admission_max", 1.0)
        _set_default(raw, "barrier", "lambda1", 1.0)
        _set_default(raw, "barrier", "lambda2", 1.0)


def _set_default(raw: Raw, table: str, key: str, value: float) -> None:
    if isinstance(raw.setdefault(table, {}), dict):
        raw[table].setdefault(key, value)


def to_toml(scenario: Scenario) -> str:
    """The scenario with every default written out and its data inline, so that it stands alone."""
    raw = scenario.model_dump(exclude_none=True, exclude={"data"})
    true = raw.get("plant", {}).get("classes", ())
    users = *raw["classes"], *(true.values() if isinstance(true, dict) else true)
    curves = (user.get(key) for user in users for key in ("dropout", "balking"))
    for custom in (raw["fairness"]["measure"], *curves):
        if isinstance(custom, dict):
            custom.pop("function", None)
    tables = (raw[name] for name in ("control", "users", "robust", "fairness", "costs", "tariff"))
    for table in (*tables, *raw["classes"]):
        for key in [key for key, default in _LEFT_OUT.items() if table.get(key) == default]:
            del table[key]
    return tomli_w.dumps(raw)

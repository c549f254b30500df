"""Dotted keys: setting them in a raw scenario, and naming them in errors."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from fairocp.errors import InputError
from fairocp.scenario.schema import Scenario

_MESSAGES = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "string_type": "must be text in quotes",
}


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it reads as that, `none` for none, or else text."""
    if text.strip().lower() == "none":
        return None
    for candidate in (text, text.lower()):
        try:
            return tomllib.loads(f"value = {candidate}")["value"]
        except (ValueError, RecursionError):
            continue
    try:
        return float(text)
    except ValueError:
        return text.strip()


def plain(value: Any) -> Any:
    """A deep copy in dicts, lists and Python numbers, whatever types it came in."""
    if isinstance(value, BaseModel):
        return plain(value.model_dump(exclude_none=True))
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def assign(raw: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in a raw scenario. `None` removes it, which restores its default."""
    table, path = raw, key.split(".")
    if path[0] == "classes" and len(path) > 1:
        table, path = _class_of(raw, key)
    elif key.startswith("plant.classes."):
        table, path = _class_of_the_plant(raw, key)
    for part in path[:-1]:
        if not isinstance(table.setdefault(part, {}), dict):
            raise InputError(f"{key}: {part} is a single value here, so it has no keys")
        table = table[part]
    if value is not None:
        table[path[-1]] = plain(value)
    elif path[-1] in table:
        del table[path[-1]]
    elif key != "plant.from_time":
        inner = key.removeprefix("plant.").split(".")[:-1]
        if path[-1] not in _keys_at(tuple(inner)):
            raise InputError(f"{key}: unknown key")


def _class_of_the_plant(raw: dict[str, Any], key: str) -> tuple[dict[str, Any], list[str]]:
    """The plant lists classes of its own, or has a table of changes under each one's name."""
    plant, inner = raw.get("plant"), key.removeprefix("plant.")
    if isinstance(plant, dict) and isinstance(plant.get("classes"), list):
        try:
            return _class_of(plant, inner)
        except InputError as error:
            raise InputError(f"plant.{error}") from None
    try:
        user, path = _class_of(raw, inner)
    except InputError:
        return raw, key.split(".")
    return raw, ["plant", "classes", user["name"], *path]


def _class_of(raw: dict[str, Any], key: str) -> tuple[dict[str, Any], list[str]]:
    listed = raw.get("classes")
    users = (
        {str(u.get("name")): u for u in listed if isinstance(u, dict)}
        if isinstance(listed, list)
        else {}
    )
    for name in sorted(users, key=len, reverse=True):
        if key.startswith(prefix := f"classes.{name}."):
            return users[name], key.removeprefix(prefix).split(".")
    raise InputError(f"{key}: expected classes.NAME.KEY, where NAME is one of {', '.join(users)}")


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables(argument)


def _keys_at(path: tuple[str | int, ...]) -> list[str]:
    tables: list[type[BaseModel]] = [Scenario]
    for part in path:
        fields = [table.model_fields[str(part)] for table in tables if part in table.model_fields]
        if fields:
            tables = [inner for field in fields for inner in _tables(field.annotation)]
    return [key for table in tables for key in table.model_fields if key != "function"]


def _dotted(path: tuple[str | int, ...], raw: Mapping[str, Any]) -> str:
    text = ""
    for part in path:
        if isinstance(part, str):
            text += (
                ""
                if part.startswith("<") or "[" in part
                else f".{part if part.isprintable() else repr(part)}"
            )
            continue
        user = raw["classes"][part] if text == ".classes" else None
        named = (
            isinstance(user, Mapping)
            and isinstance(user.get("name"), str)
            and user["name"].isprintable()
        )
        text += f".{user['name']}" if user and named and user["name"] else f"[{part}]"
    return text.removeprefix(".")


def explain(error: ValidationError, raw: Mapping[str, Any]) -> str:
    """One line on the first problem. An unknown key comes first: it may explain a missing one."""
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path, kind = problem["loc"], problem["type"]
    key = _dotted(path, raw)
    if kind == "extra_forbidden":
        known = _keys_at(path[:-1])
        close = difflib.get_close_matches(str(path[-1]).lower(), known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
        return f"{key}: unknown key; {hint}"
    if "<points>" in path[:-1] and kind in ("missing", "tuple_type", "too_short", "too_long"):
        return f"{_dotted(path[: path.index('<points>') + 2], raw)}: must be a [time, rate] pair"
    if kind == "missing":
        return f"{key}: missing"
    if kind == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
        return f"{key}: {message}" if key else message
    if key == "classes" and kind == "tuple_type":
        return "classes: must be a list of tables; begin each class with [[classes]]"
    message = _MESSAGES.get(kind) or re.sub(r"^\w+ should", "must", problem["msg"])
    given = repr(problem["input"])
    if isinstance(problem["input"], str) and kind in ("float_type", "int_type", "bool_type"):
        given += (
            ""
            if isinstance(parse_value(problem["input"]), str)
            else "; leave out the quotation marks"
        )
    if kind in ("too_long", "too_short") or len(given) > 60:
        return f"{key}: {message.replace(' after validation', '')}"
    return f"{key}: {message}, not {given}"

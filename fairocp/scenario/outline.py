"""A scenario in a few rows: what differs from the defaults, with long profiles cut short."""

from collections.abc import Mapping
from typing import Any

LONGEST_LIST = 6
LEFT_OUT = "name", "data_read", "format_version", "classes"


def outline(settings: Mapping[str, Any]) -> list[list[str]]:
    tables = {key: one for key, one in settings.items() if key not in LEFT_OUT}
    for user in settings["classes"]:
        tables[f"classes.{user['name']}"] = {key: user[key] for key in user if key != "name"}
    return [["key", "value"], *([key, _short(one)] for key, one in tables.items() if one != {})]


def _short(value: object) -> str:
    if isinstance(value, Mapping):
        parts = (
            f"{key} = {{{_short(one)}}}" if isinstance(one, Mapping) else f"{key} = {_short(one)}"
            for key, one in value.items()
        )
        return ", ".join(parts)
    if isinstance(value, list | tuple):
        long = len(value) > LONGEST_LIST
        return f"{len(value):,} values" if long else f"[{', '.join(map(_short, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

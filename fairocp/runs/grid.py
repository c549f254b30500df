"""The points of a sweep: each setting of the varied keys, and the scenario that it makes."""

import json
from collections.abc import Iterable, Mapping

from fairocp.errors import InputError
from fairocp.scenario.keys import plain
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario


def checked(vary: Mapping[str, Iterable[object]]) -> dict[str, list[object]]:
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError("vary must map dotted keys to lists of values, as in {'noise': [0, 0.1]}")
    return {key: _values(key, values) for key, values in vary.items()}


def _values(key: str, values: Iterable[object]) -> list[object]:
    if (
        isinstance(values, str | Mapping)
        or not isinstance(values, Iterable)
        or not (listed := plain(list(values)))
    ):
        raise InputError(f"{key}: give a list of at least one value to vary over")
    if len(set(map(cell, listed))) < len(listed):
        hint = "; functions are told apart by __name__" * any(map(callable, listed))
        raise InputError(f"{key}: a value is given twice{hint}")
    return list(listed)


def cell(value: object) -> str | float:
    """A setting as one cell of the table."""
    if isinstance(value, int | float | str):
        return value
    return (
        "none"
        if value is None
        else getattr(value, "__name__", None) or json.dumps(value, default=repr)
    )


def load_points(
    source: Source, overrides: Mapping[str, object], settings: list[dict[str, object]]
) -> list[Scenario | InputError]:
    """A point that is no valid scenario becomes failed rows, unless every point is like that."""
    points: list[Scenario | InputError] = []
    for setting in settings:
        try:
            points.append(load_scenario(source, {**overrides, **setting}))
        except InputError as error:
            points.append(error)
    if not any(isinstance(point, Scenario) for point in points):
        assert isinstance(points[0], InputError)
        raise points[0]
    return points

"""`[plant]`: the keys in which the simulated truth differs from what controllers are built from."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from fairocp.errors import InputError
from fairocp.model.fields import NonNegative
from fairocp.scenario.keys import explain, plain
from fairocp.scenario.schema import Scenario

OF_THE_PLANT = (
    r"(from_time|noise|classes|service|costs)(\..*)?|initial\.queue"
    r"|robust\.(dropout_error|arrivals_error|arrivals_margin|known_arrivals)"
)
"""The other keys are the operator's own choices, which no truth can contradict."""
FOR_THE_WHOLE_RUN = (
    r"classes(\..*\.(name|initial_waiting))?|service\.(critical_queue|capacity)"
    r"|(costs|initial|robust)\..*"
)
RIVALS = {"dropout": "price_sensitivity", "price_sensitivity": "dropout"}
"""A class has one of the two, so the plant's takes the place of the scenario's."""


def plant_keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """The dotted keys that are given."""
    for key, value in table.items():
        if isinstance(value, Mapping) and "kind" not in value and key not in ("demand", "max_rate"):
            yield from plant_keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key


def of_the_plant(message: str) -> InputError:
    """An error in the truth, under the key that the user wrote."""
    is_keyed = re.match(r"noise|classes|service|costs|initial|robust", message)
    return InputError(f"plant{'.' if is_keyed else ': '}{message}")


def check_keys(scenario: Scenario, plant: Mapping[str, Any]) -> None:
    try:
        later = TypeAdapter(NonNegative).validate_python(plant.get("from_time", 0.0))
    except ValidationError:
        raise InputError("plant.from_time: must be a time that is not negative") from None
    for key in plant_keys(plant):
        if not re.fullmatch(OF_THE_PLANT, key):
            raise InputError(
                f"plant.{key}: the plant cannot differ in this; it takes classes, service, noise, "
                "costs, initial.queue, the measurement errors of robust, and from_time"
            )
        if later and re.fullmatch(FOR_THE_WHOLE_RUN, key):
            raise InputError(f"plant.{key}: cannot change in mid-run; leave out plant.from_time")
    names = [user.name for user in scenario.classes]
    classes = plant.get("classes")
    for name, user in classes.items() if isinstance(classes, Mapping) else ():
        if name not in names and (later or not isinstance(user, Mapping) or "demand" not in user):
            raise InputError(
                f"plant.classes.{name}: the classes are {', '.join(names)}; a further one needs "
                "its own demand, and no plant.from_time"
            )


def with_differences(scenario: Scenario, demand_floor: float) -> Scenario:
    """K_floor is a part of the limit, so it does not follow the plant's service rate."""
    changes = plain(scenario.plant)
    changes.pop("from_time", None)
    raw = {**dict(scenario), "plant": None}
    raw["fairness"] = scenario.fairness.model_copy(update={"demand_floor": demand_floor})
    for key, change in changes.items():
        if key == "classes" and isinstance(change, Mapping):
            raw[key] = _classes(plain(scenario.classes), change)
        else:
            raw[key] = _merged(plain(raw[key]), change)
    try:
        truth = Scenario.model_validate(raw)
    except ValidationError as error:
        raise of_the_plant(explain(error, raw)) from None
    # A measure of the user's own knows the classes by their order.
    places = {user.name: at for at, user in enumerate(scenario.classes)}
    in_order = sorted(truth.classes, key=lambda user: places.get(user.name, len(places)))
    return truth.model_copy(update={"classes": tuple(in_order)})


def _classes(users: list[dict[str, Any]], changes: Mapping[str, Any]) -> list[dict[str, Any]]:
    named = {user["name"]: user for user in users}
    for name, change in changes.items():
        user = named.get(name, {"name": name})
        for key in RIVALS.keys() & (change if isinstance(change, Mapping) else ()):
            user.pop(RIVALS[key], None)
        named[name] = _merged(user, change)
    return list(named.values())


def _merged(given: Any, change: Any) -> Any:
    """Tables are merged key by key, unless the new one names its kind or its column anew."""
    if not (isinstance(given, dict) and isinstance(change, dict)) or {"kind", "column"} & {*change}:
        return change
    return given | {key: _merged(given.get(key), value) for key, value in change.items()}

"""Reading a result's files back. What is damaged is refused, and never read as something else."""

import io
import json
import math
import re
import warnings
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fairocp.errors import InputError
from fairocp.report.dates import timestamps
from fairocp.scenario.schema import Scenario
from fairocp.summary import FORMAT_VERSION, Summary

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Shares(_Strict):
    users: float
    served_share: float | None
    dropped_share: float | None
    waiting_share: float | None
    mean_wait: float | None = None
    balked_share: float | None = None


class _TariffRow(_Strict):
    start: float
    end: float
    price: float


class _AsPrinted(_Strict):
    objective: float
    share_over_threshold: float
    objective_range: list[float] = Field([0.0, 0.0], min_length=2, max_length=2)
    highest_share: float = 0.0


class _Summary(_Strict):
    """What a summary of any format holds. Other keys pass through."""

    format_version: int
    policy: str
    revenue: float
    max_queue: float
    max_unfairness: float
    limits_held: bool
    limits_broken: list[str]
    mean_price: float
    paid_price: float | None
    late_price: float
    pulses: int
    fallback_steps: int
    rate_limit_steps: int
    steps: dict[str, int]
    classes: dict[str, _Shares]
    seconds: float
    warnings: list[str]
    versions: dict[str, str]
    upper_bound: float | None = None
    gap: float | None = None
    objective: float | None = None
    mean_wait: float | None = None
    price_changes: int = 0
    share_over_threshold: float = 0.0
    tariff: list[_TariffRow] = []
    rules_broken: list[str] = []
    seen_price: float | None = None
    left_waiting: float = 0.0
    depends_on_horizon: bool = False
    as_printed: _AsPrinted | None = None


def _once_each(pairs: list[tuple[str, object]]) -> dict[str, object]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)


def parse_summary(text: str, path: Path) -> Summary:
    try:
        summary = json.loads(text, object_pairs_hook=_once_each)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(summary, dict) or "format_version" not in summary:
        raise InputError(f"{path} is not a fairocp summary")
    version = summary["format_version"]
    if isinstance(version, int) and not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {version} is not known to this release, which reads 1 to "
            f"{FORMAT_VERSION}; upgrade fairocp"
        )
    try:
        _Summary.model_validate(summary)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{path}: {'.'.join(map(str, problem['loc']))!r}: {problem['msg'].lower()}"
        ) from None
    return cast(Summary, summary)


def _parse_csv(text: str, path: Path) -> pd.DataFrame:
    """Whatever separator, padding and empty rows or columns a spreadsheet has saved it with."""
    separator = found[1] if (found := re.match(r'[\s"]*\w+[ "]*([,;\t])', text)) else ","
    options = {
        "sep": separator,
        "skipinitialspace": True,
        "keep_default_na": False,
        "na_values": [""],
        "index_col": False,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            table = pd.read_csv(
                io.StringIO(text), dtype={"status": str}, low_memory=False, **options, **_EXACT
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        reason = (
            "its rows are longer than its header"
            if isinstance(error, Warning)
            else " ".join(str(error).split())
        )
        raise InputError(f"{path} is not the CSV that fairocp wrote: {reason}") from None
    empty = [name for name in table if name.startswith("Unnamed: ") and table[name].isna().all()]
    return (
        table.drop(columns=empty).dropna(how="all").reset_index(drop=True).rename(columns=str.strip)
    )


def parse_trajectory(text: str, path: Path, scenario: Scenario) -> pd.DataFrame:
    """Columns that are not ours pass through."""
    table = _parse_csv(text, path)

    def by_class(*kinds: str) -> list[str]:
        return [f"{kind}_{user.name}" for kind in kinds for user in scenario.classes]

    def refuse(rows: pd.Series, problem: str) -> None:
        if rows.any():
            raise InputError(f"{path}, row {rows.idxmax() + 1:,}: {problem}")

    ranges = by_class("least_waiting", "most_waiting")
    balked = by_class("balked") if any(user.balking for user in scenario.classes) else []
    held = [
        "price",
        "admission",
        *by_class("arrivals"),
        *(ranges if table.columns.isin(ranges).any() else []),
        *(balked if table.columns.isin(balked).any() else []),
    ]
    numeric = ["t", *held, *by_class("waiting"), "queue", "unfairness", "revenue"]
    for name in (names := [*numeric, "status"]):
        if name not in table:
            raise InputError(f"{path} has no column {name!r} in its first line")
        if list(table).count(name) > 1 or (f"{name}.1" in table and f"{name}.1" not in names):
            raise InputError(f"{path} has two columns named {name!r}")
    if len(table) != scenario.windows + 1:
        raise InputError(
            f"{path} has {len(table):,} rows, but its scenario needs {scenario.windows + 1:,}"
        )
    last = table.index == scenario.windows
    for name in numeric:
        cells = table[name]
        numbers = (
            cells
            if cells.dtype.kind in "iuf"
            else pd.to_numeric(cells.astype(str), errors="coerce")
        )
        refuse(cells.notna() & last & (name in held), f"{name} must be empty at the horizon")
        refuse(~np.isfinite(numbers) & ~(last & (name in held)), f"{name} is no number")
        table[name] = numbers.astype(float)
    step = scenario.control.decision_window
    refuse(
        abs(table["t"] / step - table.index) > 1e-6, f"t does not rise from 0 in steps of {step:g}"
    )
    table["status"] = table["status"].fillna("").astype(str).str.strip()
    refuse((table["status"] == "") & ~last, "status is empty")
    if scenario.calendar is not None:
        # They follow from t, and a spreadsheet would have rewritten them in its own way.
        table["timestamp"] = timestamps(scenario.calendar, table["t"])
    return table


def check_agreement(
    folder: Path, scenario: Scenario, trajectory: pd.DataFrame, summary: Summary
) -> None:
    """Refuse files that are each whole, but of different runs, or rounded by a spreadsheet."""
    agreed = {
        "revenue": math.isclose(trajectory["revenue"].iloc[-1], summary["revenue"], rel_tol=1e-12),
        "mean price": math.isclose(
            trajectory["price"].mean(), summary["mean_price"], rel_tol=1e-12
        ),
        "statuses": trajectory["status"].iloc[:-1].value_counts().to_dict() == summary["steps"],
        "classes": summary["classes"].keys() == {user.name for user in scenario.classes},
    }
    for what, agrees in agreed.items():
        if not agrees:
            raise InputError(
                f"{folder}: summary.json and trajectory.csv disagree on the {what}; one has been "
                "edited or rounded, or is from another run"
            )

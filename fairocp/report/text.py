"""Results as tables of text and as sentences, for the terminal and the page alike."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from fairocp.results.comparison import Comparison
from fairocp.results.result import Result

Rows = list[list[str]]
"""A header, then the rows."""

_PULSES = 5


def number(value: Any, digits: int = 4) -> str:
    """About `digits` significant digits, without an exponent unless the number is extreme."""
    if value is None or math.isnan(value):
        return "-"
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(share: float | None) -> str:
    return "-" if share is None or math.isnan(share) else f"{100 * share:.1f}%"


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits) if value > 0 else 1.0
    return math.ceil(value / unit) * unit


def policy_rows(comparison: Comparison) -> Rows:
    shares = (
        {"of offline": "share_of_offline", "of bound": "share_of_bound"}
        if "offline" in comparison.results
        else {}
    )
    if len(comparison.results) == 1:
        shares.pop("of offline", None)
    rows = [["policy", "revenue", *shares, "peak queue", "peak unfairness", "limits held", "time"]]
    for policy, row in comparison.table.iterrows():
        broken = " and ".join(comparison[policy].summary["limits_broken"])
        rows.append(
            [
                policy,
                number(row["revenue"], 6),
                *(percent(row[column]) for column in shares.values()),
                number(row["max_queue"], 5),
                f"{row['max_unfairness']:.4f}",
                f"no: {broken}" if broken else "yes",
                f"{row['seconds']:.1f} s",
            ]
        )
    return rows


def class_rows(comparison: Comparison) -> Rows:
    rows = [["policy", "class", "users", "served", "dropped out", "still waiting"]]
    for policy, result in comparison.results.items():
        for name, outcome in result.summary["classes"].items():
            shares = (
                percent(outcome[f"{fate}_share"]) for fate in ("served", "dropped", "waiting")
            )
            rows.append([policy, name, number(outcome["users"]), *shares])
    return rows


def sweep_rows(table: pd.DataFrame, keys: list[str]) -> Rows:
    """A row for each setting and policy: means over the seeds, and the worst peaks."""
    from fairocp.report.curves import over_seeds

    by = [*keys, "policy"]
    rows = [[*by, "revenue", "± (95%)", "peak queue", "peak unfairness", "limits held"]]
    revenues = over_seeds(table, by, "revenue")[["mean", "half"]].to_numpy()
    for (mean, half), (setting, runs) in zip(
        revenues, table.groupby(by, sort=False, dropna=False), strict=True
    ):
        peaks = number(runs["max_queue"].max(), 5), number(runs["max_unfairness"].max())
        failed = int(runs["error"].astype(bool).sum())
        held = [f"{int(runs['limits_held'].sum())} of {len(runs) - failed}"] * (failed < len(runs))
        held += [f"{failed} failed"] * bool(failed)
        rows.append([*map(str, setting), number(mean, 6), number(half, 2), *peaks, ", ".join(held)])
    if table["seed"].nunique() == 1:
        return [[cell for at, cell in enumerate(row) if at != len(by) + 1] for row in rows]
    return rows


def notes(comparison: Comparison) -> list[str]:
    """What a reader of the table must also know."""
    found = [note for result in comparison.results.values() for note in _notes(result)]
    return [
        *found,
        *(f"{policy} was left out: {reason}." for policy, reason in comparison.skipped.items()),
    ]


def _notes(result: Result) -> Iterator[str]:
    summary, policy = result.summary, result.policy
    if marked := [
        f"{count:,} {status}" for status, count in summary["steps"].items() if status != "ok"
    ]:
        yield f"{policy} has marked steps: {', '.join(marked)}."
    if "upper_bound" not in summary:
        return
    if summary["upper_bound"] is None:
        yield f"{policy} has no upper bound, so its distance from the optimum is unknown ({summary['no_bound']})."
    else:
        gap, bound = (
            _rounded_up(max(100 * summary["gap"], 0.001), 2),
            _rounded_up(summary["upper_bound"], 6),
        )
        control = result.scenario.control
        loose = " (the bound ignores the rate limits)" * bool(
            control.price_rate_limit or control.admission_rate_limit
        )
        yield (
            f"{policy} is within {gap:g}% of the optimum: no policy that holds the limits earns over "
            f"{number(bound, 6)}{loose}."
        )
    if (ended := summary.get("search", {}).get("ended_by")) in ("time_limit", "interrupt"):
        yield f"{policy} is the best found before the {ended.replace('_', ' ')}."
    if summary["pulses"] >= _PULSES:
        yield (
            f"{policy} pulses {summary['pulses']:,} times; for smooth controls set control.price_rate_limit and "
            "control.admission_rate_limit."
        )
    if prices := summary["shadow_prices"]:
        place, point = number(prices["capacity"], 3), number(prices["fairness"] / 100, 3)
        yield (
            f"Shadow prices (from the {prices['source']}): one more place in the service queue is worth {place}, "
            f"and 0.01 more on the fairness limit {point}."
        )

"""Results as tables of text and as sentences, for the terminal and the page alike."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from fairocp.report.seeds import over_seeds
from fairocp.scenario.schema import Scenario
from fairocp.summary import Summary

Rows = list[list[str]]
"""A header, then the rows."""

_PULSES = 5
"""Fewer than this are hardly a pattern."""
_LEAST_GAP = 0.001
"""In percent. The limits' own tolerance makes a smaller gap meaningless."""


class Compared(NamedTuple):
    """A comparison as plain tables. The mappings are by policy."""

    scenario: Scenario
    table: pd.DataFrame
    summaries: Mapping[str, Summary]
    failures: Mapping[str, str]
    skipped: Mapping[str, str]


def number(value: float | None, digits: int = 4) -> str:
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


def policy_rows(compared: Compared) -> Rows:
    shares = {}
    if "offline" in compared.summaries:
        if len(compared.summaries) > 1:
            shares["of offline"] = "share_of_offline"
        shares["of bound"] = "share_of_bound"
    rows = [["policy", "revenue", *shares, "peak queue", "peak unfairness", "limits held", "time"]]
    for policy, row in compared.table.iterrows():
        broken = " and ".join(compared.summaries[policy]["limits_broken"])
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


def class_rows(compared: Compared) -> Rows:
    rows = [["policy", "class", "users", "served", "dropped out", "still waiting"]]
    for policy, summary in compared.summaries.items():
        for name, fate in summary["classes"].items():
            shares = fate["served_share"], fate["dropped_share"], fate["waiting_share"]
            rows.append([policy, name, number(fate["users"]), *map(percent, shares)])
    return rows


def sweep_rows(table: pd.DataFrame, keys: list[str]) -> Rows:
    """A row for each setting and policy: means over the seeds, and the worst peaks."""
    by = [*keys, "policy"]
    several_seeds = table["seed"].nunique() > 1
    interval = ["± (95%)"] * several_seeds
    rows = [[*by, "revenue", *interval, "peak queue", "peak unfairness", "limits held"]]
    revenues = over_seeds(table, by, "revenue")[["mean", "half"]].to_numpy()
    groups = table.groupby(by, sort=False, dropna=False)
    for (mean, half), (setting, runs) in zip(revenues, groups, strict=True):
        rows.append(
            [
                *map(str, setting),
                number(mean, 6),
                *[number(half, 2)] * several_seeds,
                number(runs["max_queue"].max(), 5),
                number(runs["max_unfairness"].max()),
                _how_many_held(runs),
            ]
        )
    return rows


def _how_many_held(runs: pd.DataFrame) -> str:
    failed = int(runs["error"].astype(bool).sum())
    parts = []
    if failed < len(runs):
        parts.append(f"{int(runs['limits_held'].sum())} of {len(runs) - failed}")
    if failed:
        parts.append(f"{failed} failed")
    return ", ".join(parts)


def notes(compared: Compared) -> list[str]:
    """What a reader of the table must also know."""
    found = []
    for policy, summary in compared.summaries.items():
        steps = summary["steps"].items()
        if marked := [f"{count:,} {status}" for status, count in steps if status != "ok"]:
            found.append(f"{policy} has marked steps: {', '.join(marked)}.")
        if "upper_bound" in summary:
            found += _optimum_notes(policy, summary, compared.scenario)
    found += [f"{policy} was left out: {reason}." for policy, reason in compared.skipped.items()]
    return found


def _optimum_notes(policy: str, summary: Summary, scenario: Scenario) -> Iterator[str]:
    yield _bound_note(policy, summary, scenario)
    ended_by = summary["search"]["ended_by"] if "search" in summary else ""
    if ended_by in ("time_limit", "interrupt"):
        yield f"{policy} is the best found before the {ended_by.replace('_', ' ')}."
    if summary["pulses"] >= _PULSES:
        yield (
            f"{policy} pulses {summary['pulses']:,} times; for smooth controls set "
            "control.price_rate_limit and control.admission_rate_limit."
        )
    if prices := summary["shadow_prices"]:
        yield (
            f"Shadow prices (from the {prices['source']}): one more place in the service queue is "
            f"worth {number(prices['capacity'], 3)}, and 0.01 more on the fairness limit "
            f"{number(prices['fairness'] / 100, 3)}."
        )


def _bound_note(policy: str, summary: Summary, scenario: Scenario) -> str:
    bound, gap = summary["upper_bound"], summary["gap"]
    if bound is None or gap is None:
        return (
            f"{policy} has no upper bound, so its distance from the optimum is unknown "
            f"({summary['no_bound']})."
        )
    # Both are rounded up, so that the claim stays true.
    within = _rounded_up(max(100 * gap, _LEAST_GAP), 2)
    most = number(_rounded_up(bound, 6), 6)
    rate_limited = scenario.control.price_rate_limit or scenario.control.admission_rate_limit
    caveat = " (the bound ignores the rate limits)" if rate_limited else ""
    return (
        f"{policy} is within {within:g}% of the optimum: no policy that holds the limits earns "
        f"over {most}{caveat}."
    )

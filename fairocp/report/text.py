"""Results as tables of text and as sentences, for the terminal and the page alike."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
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
_WIDE_GAP = 0.01
"""From here on a reader should know what the bound leaves out."""


class Compared(NamedTuple):
    """A comparison as plain tables. The mappings are by policy."""

    scenario: Scenario
    table: pd.DataFrame
    summaries: Mapping[str, Summary]
    failures: Mapping[str, str]
    skipped: Mapping[str, str]
    tariffs: Mapping[str, pd.DataFrame]
    free_optimum: Summary | None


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
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits) if value else 1.0
    return math.ceil(value / unit) * unit


def policy_rows(compared: Compared) -> Rows:
    shares = {}
    if "offline" in compared.summaries:
        if len(compared.summaries) > 1:
            shares["of offline"] = "share_of_offline"
        shares["of bound"] = "share_of_bound"
    table = compared.table
    objective = ["objective"] * differs_from_revenue(table)
    constraints = ["constraints held"] * ("constraints_held" in table)
    limits = ["peak queue", "peak unfairness", "limits held"]
    rows = [
        [
            "policy",
            "revenue",
            *objective,
            *shares,
            "mean wait",
            "price changes",
            *limits,
            *constraints,
            "time",
        ]
    ]
    for policy, row in table.iterrows():
        summary = compared.summaries[policy]
        rows.append(
            [
                policy,
                *(number(row[column], 6) for column in ["revenue", *objective]),
                *(percent(row[column]) for column in shares.values()),
                number(row["mean_wait"], 3),
                f"{summary['price_changes']:,}" if "price_changes" in summary else "-",
                number(row["max_queue"], 5),
                f"{row['max_unfairness']:.4f}",
                _held(summary["limits_broken"]),
                *[_held(summary.get("constraints_broken", []))] * len(constraints),
                f"{row['seconds']:.1f} s",
            ]
        )
    return rows


def differs_from_revenue(table: pd.DataFrame) -> bool:
    """Whether the runs have an objective that is worth a column of its own."""
    ran = table.dropna(subset="revenue")
    return not np.allclose(ran["objective"].astype(float), ran["revenue"], rtol=1e-12, atol=0)


def _held(broken: list[str]) -> str:
    return f"no: {' and '.join(broken)}" if broken else "yes"


def class_rows(compared: Compared) -> Rows:
    rows = [["policy", "class", "users", "served", "dropped out", "still waiting", "mean wait"]]
    for policy, summary in compared.summaries.items():
        for name, fate in summary["classes"].items():
            shares = fate["served_share"], fate["dropped_share"], fate["waiting_share"]
            wait = number(fate.get("mean_wait"), 3)
            rows.append([policy, name, number(fate["users"]), *map(percent, shares), wait])
    return rows


def tariff_rows(tariff: pd.DataFrame) -> Rows:
    """By date and time where those are known."""
    if "start_timestamp" in tariff:
        whole_minutes = not tariff["end_timestamp"].dt.second.any()
        pattern = "%a %Y-%m-%d %H:%M" + ("" if whole_minutes else ":%S")
        starts, ends = (tariff[f"{end}_timestamp"].dt.strftime(pattern) for end in ("start", "end"))
    else:
        starts, ends = (tariff[end].map("{:,.12g}".format) for end in ("start", "end"))
    prices = tariff["price"].map("{:,.6g}".format)
    return [["from", "until", "price"], *map(list, zip(starts, ends, prices, strict=True))]


def sweep_rows(table: pd.DataFrame, keys: list[str]) -> Rows:
    """A row for each setting and policy: means over the seeds, and the worst peaks."""
    by = [*keys, "policy"]
    several_seeds = table["seed"].nunique() > 1
    means = ["revenue"] + ["objective"] * differs_from_revenue(table)
    held = {"limits held": "limits_held", "constraints held": "constraints_held"}
    held = {heading: column for heading, column in held.items() if column in table}
    header = [*by]
    for name in means:
        header += [name] + ["± (95%)"] * several_seeds
    rows = [[*header, "mean wait", "price changes", "peak queue", "peak unfairness", *held]]
    averages = [over_seeds(table, by, name) for name in means]
    for at, (setting, runs) in enumerate(table.groupby(by, sort=False, dropna=False)):
        row = list(map(str, setting))
        for average in averages:
            row += [number(average["mean"][at], 6)] + [
                number(average["half"][at], 2)
            ] * several_seeds
        row += [
            number(runs[name].astype(float).mean(), 3) for name in ("mean_wait", "price_changes")
        ]
        row += [number(runs["max_queue"].max(), 5), number(runs["max_unfairness"].max())]
        rows.append(row + [_how_many_held(runs, column) for column in held.values()])
    return rows


def _how_many_held(runs: pd.DataFrame, column: str) -> str:
    failed = int(runs["error"].astype(bool).sum())
    parts = []
    if failed < len(runs):
        parts.append(f"{int(runs[column].sum())} of {len(runs) - failed}")
    if failed:
        parts.append(f"{failed} failed")
    return ", ".join(parts)


def notes(compared: Compared) -> list[str]:
    """What a reader of the table must also know."""
    found = list(compared.scenario.data_read or ())
    if name := compared.scenario.extension:
        found.append(f"Each run is judged by the objective and the constraints of {name}.")
    for policy, summary in compared.summaries.items():
        steps = summary["steps"].items()
        if marked := [f"{count:,} {status}" for status, count in steps if status != "ok"]:
            found.append(f"{policy} has marked steps: {', '.join(marked)}.")
        if "tariff" in summary and "price_cut" in summary["steps"]:
            found.append("A tariff.margin such as 0.05 leaves room, so that fewer prices are cut.")
        if "upper_bound" in summary:
            found += _optimum_notes(policy, summary, compared.scenario)
    if compared.free_optimum is not None:
        found += _free_optimum_notes(compared, compared.free_optimum)
    found += [f"{policy} was left out: {reason}." for policy, reason in compared.skipped.items()]
    return found


def _free_optimum_notes(compared: Compared, free: Summary) -> Iterator[str]:
    """What the hold and the levels cost."""
    best, bound = free["objective"], free["upper_bound"]
    if best is None:
        return
    measure = "a revenue" if best == free["revenue"] else "an objective"
    proven = "" if bound is None else f", and none can pass {number(_rounded_up(bound, 6), 6)}"
    yield (
        f"With no price hold and no levels, the best schedule found has {measure} of "
        f"{number(best, 6)}{proven}."
    )
    for policy in ("tariff", "offline"):
        if (achieved := compared.table["objective"].get(policy)) is not None:
            lost = best - achieved if free.get("maximised", True) else achieved - best
            share = f", or {percent(lost / best)}" if best > 0 else ""
            yield f"Against that free optimum, {policy} gives up {number(lost, 5)}{share}."


def _optimum_notes(policy: str, summary: Summary, scenario: Scenario) -> Iterator[str]:
    yield _bound_note(policy, summary, scenario)
    ended_by = summary["search"]["ended_by"] if "search" in summary else ""
    if ended_by in ("time_limit", "interrupt"):
        yield f"{policy} is the best found before the {ended_by.replace('_', ' ')}."
    if summary["pulses"] >= _PULSES and not scenario.control.price_hold:
        yield (
            f"{policy} pulses {summary['pulses']:,} times; for smooth controls set "
            "control.price_rate_limit and control.admission_rate_limit, or control.price_hold."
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
    most = number(_rounded_up(bound, 6), 6)
    achieved = summary.get("objective", summary["revenue"]) or 0.0
    if achieved > 0 or not gap:
        distance = f"{_rounded_up(max(100 * gap, _LEAST_GAP), 2):g}%"
    else:
        distance = number(_rounded_up(bound - achieved, 3), 3)
    control = scenario.control
    kept = {
        "the limits": True,
        "the price hold": control.price_hold,
        "the price levels": control.price_levels,
        "the added constraints": "constraints_held" in summary,
    }
    *others, last = (name for name, given in kept.items() if given)
    holds = f"{', '.join(others)} and {last}" if others else last
    gets = "earns" if achieved == summary["revenue"] else "has an objective"
    ignored = []
    if control.price_rate_limit or control.admission_rate_limit:
        ignored.append("the rate limits")
    if (control.price_hold or control.price_levels) and gap > _WIDE_GAP:
        ignored.append("most of what a posted price costs")
    if "constraints_held" in summary and gap > _WIDE_GAP:
        ignored.append("all that was added but bounds on the controls")
    caveat = f" (the bound ignores {' and '.join(ignored)})" if ignored else ""
    return (
        f"{policy} is within {distance} of the optimum: no policy that holds {holds} {gets} over "
        f"{most}{caveat}."
    )

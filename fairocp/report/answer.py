"""The answer with which a report opens, in a few sentences."""

from collections.abc import Iterator
from statistics import fmean

import pandas as pd

from fairocp.report import notes, text
from fairocp.report.text import Compared, listed, number, percent

MOST_CLASSES = 4
"""Of more, only those with the highest and the lowest share of dropouts are named."""


def of_a_comparison(compared: Compared) -> list[str]:
    judged = [name for name, one in compared.summaries.items() if "reference" not in one]
    broken = {name: text.all_broken(compared, name) for name in judged}
    held = [name for name in judged if not broken[name]]
    ranked = _best_first(compared, held or judged)
    return [
        *_who_held(compared, held, broken),
        *_earnings(compared, _best_first(compared, judged)),
        *notes.certainty(compared),
        *(_what_users_paid(compared, name) for name in _worth_a_look(ranked)),
    ]


def of_a_sweep(table: pd.DataFrame, keys: list[str]) -> list[str]:
    found = [f"The sweep varies {listed(keys)}."] if keys else []
    for policy, runs in table.groupby("policy", sort=False):
        ran = runs.dropna(subset="revenue")
        if ran.empty:
            found.append(f"{policy} failed in every run.")
            continue
        failed = f" Another {len(runs) - len(ran):,} failed." * (len(ran) < len(runs))
        found.append(
            f"{policy} held the limits in {int(ran['limits_held'].sum()):,} of {len(ran):,} runs, "
            f"and earned from {number(ran['revenue'].min())} to {number(ran['revenue'].max())}."
            f"{failed}"
        )
    return found


def _maximised(compared: Compared) -> bool:
    return all(one.get("maximised", True) for one in compared.summaries.values())


def _best_first(compared: Compared, policies: list[str]) -> list[str]:
    objectives = compared.table.loc[policies, "objective"]
    return list(objectives.sort_values(ascending=not _maximised(compared), kind="stable").index)


def _who_held(compared: Compared, held: list[str], broken: dict[str, list[str]]) -> Iterator[str]:
    if not broken:
        return
    limits = "the capacity and the fairness limit"
    if compared.scenario.users.kind == "whole":
        limits = "the capacity, and fairness within the stated risk"
    if "constraints_held" in compared.table:
        limits = "the capacity, the fairness limit and the added constraints"
    parts = [f"{listed(held) if held else 'No policy'} held {limits}."]
    parts += [f"{name} broke {listed(what)}." for name, what in broken.items() if what]
    yield " ".join(parts)


def _earnings(compared: Compared, policies: list[str]) -> Iterator[str]:
    table, parts, any_share = compared.table, [], False
    for name in policies:
        share = table.loc[name, "share_of_offline"]
        against = f" ({percent(share)})" if name != "offline" and share > 0 else ""
        any_share |= bool(against)
        parts.append(f"{name} {number(table.loc[name, 'objective'])}{against}")
    if not parts:
        return
    measure = "objective" if text.differs_from_revenue(table) else "revenue"
    heading = f"Mean {measure}" if compared.by_seed else measure.capitalize()
    if any_share:
        whose = "the fluid model's" if "offline" not in policies else "the"
        heading += f", with its share of {whose} best schedule"
    yield f"{heading}: {listed(parts)}."


def _worth_a_look(ranked: list[str]) -> list[str]:
    """The best that can be run without knowing the future, and then the benchmark."""
    causal = [name for name in ranked if name != "offline"]
    return causal[:1] + ["offline"] * ("offline" in ranked)


def _what_users_paid(compared: Compared, policy: str) -> str:
    runs, fates = text.summaries_of(compared, policy), {}
    for name in compared.summaries[policy]["classes"]:
        seen = [run["classes"][name] for run in runs if run["classes"][name]["users"]]
        if seen:
            waits = [wait for fate in seen if (wait := fate.get("mean_wait")) is not None]
            dropped = fmean(fate["dropped_share"] or 0.0 for fate in seen)
            fates[name] = dropped, fmean(waits) if waits else None
    if not fates:
        return f"Under {policy} there were no users."
    named = list(fates)
    if len(named) > MOST_CLASSES:
        by_dropouts = sorted(named, key=lambda name: fates[name][0])
        named = [by_dropouts[-1], by_dropouts[0]]
    parts = [
        f"“{name}” users waited {number(fates[name][1], 3)} units of time on average, and "
        f"{percent(fates[name][0])} dropped out"
        for name in named
    ]
    between = " The other classes' dropouts lie between." * (len(named) < len(fates))
    return f"Under {policy}, {'; '.join(parts)}.{between}"

"""Several policies on the same arrivals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fairocp.bound import coverage
from fairocp.display import html_table
from fairocp.model.system import TOLERANCE, System
from fairocp.plant.record import Applied
from fairocp.report import notes
from fairocp.report.latex import tabular
from fairocp.report.seeds import over_seeds
from fairocp.report.text import ALL_MET, Compared, policy_rows
from fairocp.results.folder import PLOT_FORMATS, Drawings, Folder, PathLike, plot_files, to_csv
from fairocp.results.result import Result, result_files, write_result
from fairocp.scenario.case import system_of, truth_of
from fairocp.scenario.schema import Scenario
from fairocp.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fairocp.report.sheet import Size

FIGURES = (
    "max_queue",
    "max_unfairness",
    "limits_held",
    "mean_price",
    "paid_price",
    "late_price",
    "fallback_steps",
    "rate_limit_steps",
    "seconds",
)
LATER_FIGURES = ("objective", "mean_wait", "price_changes")
"""These columns follow all that a table had in format 1."""
JUDGED = "constraints_held"
"""A further column, in a table whose runs had an extension."""
OVER_THRESHOLD = "share_over_threshold"
"""And one in a table of whole users."""
WITH_INTERVALS = ("revenue", "objective", "mean_wait", OVER_THRESHOLD)
WORST_OF_SEEDS = {"max_queue": "max", "max_unfairness": "max", "limits_held": "all", JUDGED: "all"}
SEEDS_FILE = "seeds.csv"
FREE_OPTIMUM = "free-optimum"


def check_comparison_folder(
    directory: PathLike, policies: Iterable[str], formats: Sequence[str], *, seeds: bool
) -> None:
    Folder(directory).check(
        [*[SEEDS_FILE] * seeds, "comparison.csv", "report.html", *plot_files("plot", formats)]
    )
    for policy in policies:
        Folder(Path(directory, policy)).check(result_files(formats, tariff=policy == "tariff"))


@dataclass(frozen=True, eq=False)
class Seeds:
    """Each policy's summaries by seed, and the band of its trajectories."""

    summaries: dict[str, dict[int, Summary]] = field(repr=False)
    bands: dict[str, pd.DataFrame] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several policies on the same arrivals. Index it by a policy's name for its `Result`.

    Attributes
    ----------
    scenario : Scenario
        What was run.
    results : dict of Result
        By policy. With several seeds, these are the first seed's.
    failures : dict of str
        Why each policy that found no solution did not.
    skipped : dict of str
        Why each default policy that cannot take this scenario cannot.
    free_optimum : Result or None
        `offline` on the same arrivals with no price hold and no levels, if it was asked for.
    """

    scenario: Scenario = field(repr=False)
    results: dict[str, Result]
    failures: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    free_optimum: Result | None = None
    _seeds: Seeds | None = field(default=None, repr=False)

    def __getitem__(self, policy: str) -> Result:
        return self.results[policy]

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.results) or 'nothing'} on {self.scenario.name!r}>"

    def _repr_html_(self) -> str | None:
        if not self.results:
            return None
        compared = as_tables(self)
        missing = [f"{name} has no result: {why}" for name, why in self.failures.items()]
        said = [*notes.footnotes(compared), *notes.findings(compared), *missing]
        return html_table(f"Policies on {self.scenario.name}", policy_rows(compared), said)

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each policy and seed."""
        rows = [
            # A result of format 1 has no objective but its revenue.
            {"objective": summary["revenue"], **summary, "policy": name, "seed": seed}
            for name in self.results
            for seed, summary in self._by_seed(name).items()
        ]
        columns = ["policy", "seed", "revenue", *FIGURES, *LATER_FIGURES]
        columns += [JUDGED] * any(JUDGED in row for row in rows)
        columns += [OVER_THRESHOLD] * (self.scenario.users.kind == "whole")
        table = pd.DataFrame(rows, columns=columns)
        return table.astype(dict.fromkeys(("paid_price", "objective", "mean_wait"), float))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy. A share is NaN where there is nothing positive to divide by.

        With `offline`, the last columns say whether it and its bound cover each policy, and if
        they do not, why.
        """
        runs = self.runs
        table = self._means(runs) if self._seeds else runs.drop(columns="seed").set_index("policy")
        best = bound = None
        offline = self.results.get("offline")
        if offline and offline.summary.get("maximised", True):
            best, bound = table["objective"]["offline"], self._mean_bound()
        table.insert(1, "share_of_offline", _shares(table["objective"], best))
        table.insert(2, "share_of_bound", _shares(table["objective"], bound))
        if offline is None:
            return table
        shares = table[["share_of_offline", "share_of_bound"]].max(axis=1)
        rows = [self._coverage(policy, share) for policy, share in shares.items()]
        return table.join(pd.DataFrame(rows, index=table.index))

    def _coverage(self, policy: str, share: float) -> dict[str, bool | str]:
        """A mean is covered only if each seed's run is, by that seed's bound."""
        result, offline = self[policy], self["offline"]
        system, optima = system_of(offline.scenario), self._by_seed("offline")
        runs = self._by_seed(policy)
        if not self._seeds:
            # A result that was loaded may be older than the key, or have run under other rules.
            runs = dict.fromkeys(optima, _judged_anew(result, system))
        broken: list[str] = []
        bounded = True
        for seed, run in runs.items():
            names = coverage.assumptions_broken(result.scenario.users, run)
            broken += names
            # For whole users `offline` runs on the first seed alone.
            optimum = optima.get(seed, offline.summary)
            assumed = coverage.bound_assumes(system.control, optimum)
            bounded &= optimum.get("upper_bound") is not None and set(names).isdisjoint(assumed)
        if not broken and share > 1 + TOLERANCE:
            # Only in a comparison that was put together from separate runs.
            alike = result.scenario == offline.scenario
            broken = ["known_to_offline" if alike else "same_scenario"]
            bounded &= alike
        return {
            "covered_by_offline": not broken or policy == "offline",
            "covered_by_bound": bounded,
            "assumptions_broken": " ".join(dict.fromkeys(broken)) or ALL_MET,
        }

    def _by_seed(self, policy: str) -> dict[int, Summary]:
        if self._seeds:
            return self._seeds.summaries[policy]
        return {self[policy].scenario.seed: self[policy].summary}

    def _means(self, runs: pd.DataFrame) -> pd.DataFrame:
        groups = runs.drop(columns="seed").groupby("policy", sort=False)
        table = groups.agg({name: WORST_OF_SEEDS.get(name, "mean") for name in runs.columns[2:]})
        if OVER_THRESHOLD in table:
            # The risk is a limit on the mean over the runs.
            fits = table["max_queue"] <= truth_of(self.scenario).service.capacity * (1 + TOLERANCE)
            table["limits_held"] = fits & (table[OVER_THRESHOLD] <= self.scenario.users.risk)
        table["seeds"] = groups.size()
        for name in (name for name in WITH_INTERVALS if name in table):
            table[f"{name}_ci95"] = over_seeds(runs, ["policy"], name)["half"].to_numpy()
        return table

    def _mean_bound(self) -> float | None:
        summaries = self._by_seed("offline").values()
        bounds = [bound for one in summaries if (bound := one.get("upper_bound")) is not None]
        return sum(bounds) / len(bounds) if len(bounds) == len(summaries) else None

    def plot(self, panels: Sequence[str] | None = None, size: "Size | None" = None) -> "Figure":
        """Draw every policy over time, on shared axes.

        Parameters
        ----------
        panels : sequence of str, optional
            Of "arrivals", "waiting", "price", "admission", "queue", "unfairness" and "revenue";
            and "balking" if users can.
        size : float or (float, float), optional
            The width, or the width and the height, in inches. With this or `panels`, the figure
            is set for a paper.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If a panel is unknown, or the size is not valid.
        """
        if panels is None and size is None:
            return self._draw(shown=True)
        from fairocp.report.timelines import plot_for_paper

        return plot_for_paper(truth_of(self.scenario), self._tables, panels, size, self._bands)

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """The table that the command prints, as a LaTeX `tabular` for the package booktabs.

        Parameters
        ----------
        columns : sequence of str, optional
            Some of its headings, such as "revenue" and "of offline".

        Returns
        -------
        str

        Raises
        ------
        InputError
            If there is no such heading.
        """
        compared = as_tables(self)
        return tabular(policy_rows(compared), 1, columns, notes.footnotes(compared))

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: result.trajectory for name, result in self.results.items()}

    @property
    def _bands(self) -> dict[str, pd.DataFrame] | None:
        return self._seeds.bands if self._seeds else None

    def _draw(self, *, shown: bool) -> "Figure":
        from fairocp.report import style, timelines

        figure = style.new_figure(shown=shown)
        return timelines.plot_comparison(figure, truth_of(self.scenario), self._tables, self._bands)

    def save(self, directory: PathLike, formats: Sequence[str] = ("png",)) -> Path:
        """Write a folder for each policy, `comparison.csv`, the plot and `report.html`.

        Parameters
        ----------
        directory : str or path
            The folder, which is made if need be.
        formats : sequence of {"png", "pdf", "svg"}, default ("png",)
            The formats of the plots. With none, no plot file is written.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        InputError
            If a format is unknown, or a file cannot be written or is not ours to replace.
        """
        return self._save(directory, formats, Drawings(formats))

    def _save(self, directory: PathLike, formats: Sequence[str], drawings: Drawings) -> Path:
        from fairocp.report.page import comparison_page

        check_comparison_folder(directory, self.results, formats, seeds=bool(self._seeds))
        drawings.begin(self)
        alone = {}
        for policy, result in self.results.items():
            own = drawings.of(result)
            alone[f"{policy} alone"] = own.pop("page.png")
            write_result(result, Path(directory, policy), own)
        free = Path(directory, FREE_OPTIMUM)
        if self.free_optimum is not None:
            write_result(self.free_optimum, free, {})
        elif FREE_OPTIMUM not in self.results:
            Folder(free).remove(reversed(result_files([])))
        for policy in (*self.failures, *self.skipped):
            # An earlier run's result would pass for this one's.
            Folder(Path(directory, policy)).remove(
                reversed(result_files(PLOT_FORMATS, tariff=True))
            )
        plots = drawings.of(self)
        on_page = {"All policies": plots.pop("page.png"), **alone}
        page = comparison_page(as_tables(self), on_page, self._tables)
        tables = {"comparison.csv": to_csv(self.table.reset_index())}
        if self._seeds:
            tables[SEEDS_FILE] = to_csv(self.runs)
        else:
            Folder(directory).remove([SEEDS_FILE])
        Folder(directory).write({**tables, **plots, "report.html": page})
        return Path(directory)


def as_tables(comparison: Comparison) -> Compared:
    summaries = {policy: result.summary for policy, result in comparison.results.items()}
    free = comparison.free_optimum
    return Compared(
        comparison.scenario,
        comparison.table,
        summaries,
        comparison.failures,
        comparison.skipped,
        tariffs={
            name: one.tariff for name, one in comparison.results.items() if "tariff" in one.summary
        },
        free_optimum=None if free is None else free.summary,
        by_seed=comparison._seeds.summaries if comparison._seeds else {},
    )


def _judged_anew(result: Result, system: System) -> Summary:
    controls = result.trajectory[["price", "admission"]].to_numpy()[:-1].T
    return {**result.summary, "rules_broken": coverage.rules_broken(Applied(system, *controls))}


def _shares(achieved: pd.Series, whole: float | None) -> pd.Series:
    return achieved / (whole if whole is not None and whole > 0 else math.nan)

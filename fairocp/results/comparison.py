"""Several policies on the same arrivals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fairocp.report.text import Compared
from fairocp.results.folder import Folder, PathLike
from fairocp.results.result import (
    PLOT_FORMATS,
    Result,
    draw,
    plot_files,
    result_files,
    write_result,
)
from fairocp.results.tables import to_csv
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
"""The last column, in a table whose runs had an extension."""
FREE_OPTIMUM = "free-optimum"


def check_comparison_folder(
    directory: PathLike, policies: Iterable[str], formats: Sequence[str]
) -> None:
    Folder(directory).check(["comparison.csv", "report.html", *plot_files("plot", formats)])
    for policy in policies:
        Folder(Path(directory, policy)).check(result_files(formats, tariff=policy == "tariff"))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several policies on the same arrivals. Index it by a policy's name for its `Result`.

    Attributes
    ----------
    scenario : Scenario
        What was run.
    results : dict of Result
        By policy.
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

    def __getitem__(self, policy: str) -> Result:
        return self.results[policy]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy. A share is NaN where there is nothing positive to divide by."""
        summaries = [result.summary for result in self.results.values()]
        judged = [JUDGED] * any(JUDGED in summary for summary in summaries)
        index = pd.Index(list(self.results), name="policy")
        columns = ["revenue", *FIGURES, *LATER_FIGURES, *judged]
        table = pd.DataFrame(summaries, index=index, columns=columns)
        # A result of format 1 has no objective but its revenue.
        table["objective"] = [one.get("objective", one["revenue"]) for one in summaries]
        achieved = table["objective"].astype(float)
        best = bound = None
        offline = self.results.get("offline")
        if offline and offline.summary.get("maximised", True):
            best, bound = achieved["offline"], offline.summary.get("upper_bound")
        table.insert(1, "share_of_offline", _shares(achieved, best))
        table.insert(2, "share_of_bound", _shares(achieved, bound))
        return table.astype(dict.fromkeys(("paid_price", "objective", "mean_wait"), float))

    def plot(self) -> "Figure":
        """Draw every policy over time, on shared axes.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(shown=True)

    def _draw(self, *, shown: bool) -> "Figure":
        from fairocp.report import style, timelines

        tables = {name: result.trajectory for name, result in self.results.items()}
        return timelines.plot_comparison(style.new_figure(shown=shown), self.scenario, tables)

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
        from fairocp.report.page import comparison_page
        from fairocp.report.style import render

        check_comparison_folder(directory, self.results, formats)
        names = ["page.png", *plot_files("plot", formats)]
        plots = render(self._draw(shown=False), names)
        on_page = {"All policies": plots.pop("page.png")}
        for policy, result in self.results.items():
            own = render(draw(result, shown=False), names)
            on_page[f"{policy} alone"] = own.pop("page.png")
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
        page = comparison_page(as_tables(self), on_page)
        Folder(directory).write(
            {"comparison.csv": to_csv(self.table.reset_index()), **plots, "report.html": page}
        )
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
    )


def _shares(achieved: pd.Series, whole: float | None) -> pd.Series:
    return achieved / (whole if whole is not None and whole > 0 else math.nan)

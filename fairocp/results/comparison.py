"""Several policies on the same arrivals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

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


def check_comparison_folder(
    directory: PathLike, policies: Iterable[str], formats: Sequence[str]
) -> None:
    Folder(directory).check(["comparison.csv", "report.html", *plot_files("plot", formats)])
    for policy in policies:
        Folder(Path(directory, policy)).check(result_files(formats))


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` by policy. `failures` has the reason for each policy that found no solution, and `skipped` for
    each default policy that cannot take this scenario."""

    scenario: Scenario = field(repr=False)
    results: dict[str, Result]
    failures: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, policy: str) -> Result:
        return self.results[policy]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy. The two shares are NaN without `offline`, or without its bound."""
        offline = self.results["offline"].summary if "offline" in self.results else {}
        summaries = [result.summary for result in self.results.values()]
        index = pd.Index(list(self.results), name="policy")
        table = pd.DataFrame(summaries, index=index, columns=["revenue", *FIGURES]).astype(
            {"paid_price": float}
        )
        for at, (name, key) in enumerate(
            {"share_of_offline": "revenue", "share_of_bound": "upper_bound"}.items(), 1
        ):
            table.insert(at, name, table["revenue"] / (offline.get(key) or float("nan")))
        return table

    def plot(self) -> "Figure":
        """Every policy over time, on shared axes."""
        return self._draw(shown=True)

    def _draw(self, *, shown: bool) -> "Figure":
        from fairocp.report import style, timelines

        tables = {name: result.trajectory for name, result in self.results.items()}
        return timelines.plot_comparison(style.new_figure(shown=shown), self.scenario, tables)

    def save(self, directory: PathLike, formats: Sequence[str] = ("png",)) -> Path:
        """Write a folder for each policy, `comparison.csv`, the plot in each of `formats`, and `report.html`."""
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
        for policy in (*self.failures, *self.skipped):
            # An earlier run's result would pass for this one's.
            Folder(Path(directory, policy)).remove(reversed(result_files(PLOT_FORMATS)))
        page = comparison_page(self, on_page)
        Folder(directory).write(
            {"comparison.csv": to_csv(self.table.reset_index()), **plots, "report.html": page}
        )
        return Path(directory)

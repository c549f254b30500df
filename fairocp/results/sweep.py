"""What a sweep returns: its table, its plot and its files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fairocp.display import html_table
from fairocp.errors import InputError
from fairocp.report import notes
from fairocp.report.latex import tabular
from fairocp.report.text import sweep_rows
from fairocp.results.comparison import FIGURES, JUDGED, LATER_FIGURES, OVER_THRESHOLD
from fairocp.results.folder import Folder, PathLike, plot_files, to_csv
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fairocp.report.sheet import Size

Row = dict[str, str | float | None]
"""One run's cells of the table, by column."""

COLUMNS = ("revenue", *FIGURES, "pulses", "upper_bound", "gap")
SHARE = "share_of_offline"
"""The last column, in a table that has `offline`."""
PLOTTED = ("revenue", "late_price", "max_unfairness", "max_queue")


def sweep_files(formats: Sequence[str]) -> list[str]:
    return ["sweep.csv", *plot_files("plot", formats), "report.html"]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The runs of a grid.

    Attributes
    ----------
    scenario : Scenario
        The grid's first point.
    keys : list of str
        The keys that were varied.
    table : pandas.DataFrame
        A row for each run. docs/sweeps.md lists the columns.
    reused : int
        How many runs were read from disk.
    """

    scenario: Scenario = field(repr=False)
    keys: list[str]
    table: pd.DataFrame = field(repr=False)
    reused: int = 0

    def __repr__(self) -> str:
        keys = ", ".join(self.keys)
        return f"<Sweep of {self.scenario.name!r} over {keys}: {len(self.table):,} runs>"

    def _repr_html_(self) -> str:
        title = f"{len(self.table):,} runs on {self.scenario.name}"
        return html_table(title, sweep_rows(self.table, self.keys), notes.of_a_sweep(self.table))

    def plot(
        self,
        figures: Sequence[str] = PLOTTED,
        size: "Size | None" = None,
        *,
        panels: Sequence[str] | None = None,
    ) -> "Figure":
        """Draw figures against the first key, with 95% confidence intervals over the seeds.

        Parameters
        ----------
        figures, panels : sequence of str, optional
            Two names for columns of the table. By default the revenue, late price and both peaks.
        size : float or (float, float), optional
            The width, or the width and the height, in inches of a figure for a paper.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the table has no such column of numbers.
        """
        figures = figures if panels is None else panels
        return self._draw([figures] if isinstance(figures, str) else figures, size, shown=True)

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
        return tabular(sweep_rows(self.table, self.keys), len(self.keys) + 1, columns)

    def _draw(self, figures: Sequence[str], size: "Size | None" = None, *, shown: bool) -> "Figure":
        from fairocp.report import curves, style

        known = list(self.table.select_dtypes(["number", "bool", "boolean"]))
        for name in figures or [""]:
            if name not in known:
                raise InputError(f"no figure is named {name!r}; choose from {', '.join(known)}")
        return curves.plot_sweep(
            style.new_figure(shown=shown), self.table, self.keys, figures, size
        )

    def save(self, directory: PathLike, formats: Sequence[str] = ("png",)) -> Path:
        """Write `sweep.csv`, the plot and `report.html`.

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
        from fairocp.report import page, style

        plots = style.render(
            self._draw(PLOTTED, shown=False), ["page.png", *plot_files("plot", formats)]
        )
        report = page.sweep_page(self.scenario, self.table, self.keys, plots.pop("page.png"))
        Folder(directory).write({"sweep.csv": to_csv(self.table), **plots, "report.html": report})
        return Path(directory)


def tabulate(rows: list[Row], keys: list[str], noted: list[str]) -> pd.DataFrame:
    """`noted` are the warnings from loading the scenario, which every row gets."""
    shares = (
        name for row in rows for name in row if name.startswith(("served_share_", "dropped_share_"))
    )
    figures = list(dict.fromkeys([*COLUMNS, *shares]))
    waits = (name for row in rows for name in row if name.startswith("mean_wait_"))
    later = list(dict.fromkeys([*LATER_FIGURES, *waits]))
    judged = [JUDGED] * any(JUDGED in row for row in rows)
    columns = [*keys, "policy", "seed", *figures, "warnings", "error", *later, *judged]
    columns += [OVER_THRESHOLD, "plant"] * any(OVER_THRESHOLD in row for row in rows)
    balked = list({name: None for row in rows for name in row if name.startswith("balked_share_")})
    last = balked + [SHARE] * any(SHARE in row for row in rows)
    table = pd.DataFrame(rows, columns=[*columns, *last])
    table["warnings"] = [
        "\n".join([*dict.fromkeys(noted), str(row.get("warnings", ""))]).strip() for row in rows
    ]
    table["error"] = [row.get("error", "") for row in rows]
    counts = dict.fromkeys(
        ("fallback_steps", "rate_limit_steps", "pulses", "price_changes"), "Int64"
    )
    flags = dict.fromkeys(["limits_held", *judged], "boolean")
    return table.astype({**dict.fromkeys([*figures, *later, *last], float), **counts, **flags})

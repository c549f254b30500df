"""What the studies share: their options, their output folder and the look of their figures."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import loky
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import fairocp

COLOURS = {
    "surge": "#D55E00",
    "nominal": "#0072B2",
    "robust": "#009E73",
    "lookahead": "#E69F00",
    "offline": "#000000",
    "tariff": "#CC79A7",
    "flat": "#7A1F5C",
}
RATE_LIMITS = {"control.price_rate_limit": 1.0, "control.admission_rate_limit": 0.5}


@dataclass(frozen=True)
class Study:
    quick: bool
    jobs: int | None
    out: Path
    options: argparse.Namespace

    def sweep(
        self, name: str, scenario: Any, vary: dict[str, Any], policies: Any, **options: Any
    ) -> pd.DataFrame:
        """A sweep that resumes from its own folder. A study never goes on with a run missing."""
        out = None if self.quick else self.out / name
        table = fairocp.sweep(scenario, vary, policies, jobs=self.jobs, out=out, **options).table
        if failed := [reason for reason in table["error"] if reason]:
            raise SystemExit(f"{len(failed)} runs of {name} failed; the first: {failed[0]}")
        return table

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        each = map if self.jobs == 1 else loky.get_reusable_executor(self.jobs).map
        return list(each(function, *arguments))

    def save(self, figure: Figure, name: str) -> None:
        for kind in ["png"] if self.quick else ["png", "pdf"]:
            figure.savefig(self.out / f"{name}.{kind}", dpi=40 if self.quick else 110)
        plt.close(figure)

    def report(self, table: pd.DataFrame, name: str) -> None:
        table.to_csv(self.out / f"{name}.csv", index=False)
        text = table.to_string(index=False, float_format="{:,.6g}".format, na_rep="-")
        print(f"\n{text}\n")


def start(
    script: str, description: str | None, more: dict[str, dict[str, Any]] | None = None
) -> Study:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="a tiny version, which shows only that the study runs"
    )
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument(
        "--out", type=Path, default=Path("results", Path(script).stem), help="where to write"
    )
    for name, settings in (more or {}).items():
        parser.add_argument(name, **settings)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("Agg")
    plt.rcParams.update(
        {
            "font.size": 9,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
        }
    )
    # Marked steps are counted in the tables instead.
    warnings.simplefilter("ignore", fairocp.FairocpWarning)
    return Study(
        options.quick, options.jobs or (1 if options.quick else None), options.out, options
    )


def interval(values: pd.Series) -> float:
    """Half the width of the 95% Student interval of the mean."""
    return float(stats.t.ppf(0.975, values.count() - 1) * values.sem())


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    return plt.subplots(
        rows, columns, figsize=(3.4 * columns, 0.5 + 2.7 * rows), layout="constrained"
    )


def shared_legend(figure: Figure, *panels: Axes, columns: int = 6) -> None:
    """One entry for each label in these panels."""
    entries = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)

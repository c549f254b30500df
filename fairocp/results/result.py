"""One policy's run, and the folder that holds it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fairocp.errors import InputError
from fairocp.results.figures import FORMAT_VERSION
from fairocp.results.folder import Folder, PathLike, disk_errors
from fairocp.results.tables import to_csv
from fairocp.scenario.files import to_toml
from fairocp.scenario.load import load_scenario
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = ("png", "pdf", "svg")


def plot_files(stem: str, formats: Sequence[str]) -> list[str]:
    formats = [formats] if isinstance(formats, str) else formats
    for kind in formats:
        if kind not in PLOT_FORMATS:
            raise InputError(f"no plot format is named {kind!r}; choose from {', '.join(PLOT_FORMATS)}")
    return [f"{stem}.{kind}" for kind in formats]


def result_files(formats: Sequence[str]) -> list[str]:
    return ["scenario.toml", "trajectory.csv", *plot_files("plot", formats), "summary.json"]


@dataclass(frozen=True, eq=False)
class Result:
    """One policy on one scenario. Every figure in it comes from the plant; docs/results.md lists them."""

    scenario: Scenario = field(repr=False)
    policy: str
    trajectory: pd.DataFrame = field(repr=False)
    summary: dict[str, Any] = field(repr=False)

    @property
    def classes(self) -> pd.DataFrame:
        """The share of each class that was served, dropped out, or still waits at the end."""
        return pd.DataFrame.from_dict(self.summary["classes"], orient="index", dtype=float).rename_axis("class")

    def plot(self) -> "Figure":
        """Demand, queues, price, admission, unfairness and revenue over time, with the limits."""
        return draw(self, shown=True)

    def save(self, directory: PathLike, formats: Sequence[str] = ("png",)) -> Path:
        """Write the trajectory, the summary, the resolved scenario, and the plot in each of `formats`."""
        from fairocp.report.style import render

        names = plot_files("plot", formats)
        write_result(self, directory, render(draw(self, shown=False), names) if names else {})
        return Path(directory)


def draw(result: Result, *, shown: bool) -> "Figure":
    from fairocp.report import style, timelines

    return timelines.plot_result(style.new_figure(shown=shown), result.scenario, result.policy, result.trajectory)


def write_result(result: Result, directory: PathLike, plots: Mapping[str, bytes]) -> None:
    """The summary comes last, so that a folder which has one is whole."""
    Folder(directory).write(
        {
            "scenario.toml": to_toml(result.scenario).encode(),
            "trajectory.csv": to_csv(result.trajectory),
            **plots,
            "summary.json": json.dumps(result.summary, indent=2, allow_nan=False).encode(),
        }
    )


def load_result(directory: PathLike) -> Result:
    """Read a folder that `run` or `Result.save` wrote, or one policy's folder within a comparison."""
    folder = Path(directory)
    if not (folder / "summary.json").is_file():
        inner = ", ".join(sorted(path.parent.name for path in folder.glob("*/summary.json")))
        raise InputError(f"{folder} has no summary.json" + (f"; give one of its folders: {inner}" if inner else ""))
    summary = _read_summary(folder / "summary.json")
    scenario = load_scenario(folder / "scenario.toml")
    return Result(scenario, summary["policy"], _read_trajectory(folder / "trajectory.csv", scenario), summary)


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        with disk_errors(path):
            summary = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(summary, dict) or not {"format_version", "policy", "revenue", "classes"} <= summary.keys():
        raise InputError(f"{path} is not a fairocp summary")
    if summary["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {summary['format_version']!r} is not known to this release, which reads "
            f"{FORMAT_VERSION}; upgrade fairocp"
        )
    return summary


def _read_trajectory(path: Path, scenario: Scenario) -> pd.DataFrame:
    options = {"float_precision": "round_trip", "keep_default_na": False, "na_values": [""], "index_col": False}
    with disk_errors(path), path.open("rb") as file:
        try:
            table = pd.read_csv(file, dtype={"status": str}, **options)
        except ValueError as error:
            raise InputError(f"{path} is not the CSV that fairocp wrote: {str(error).strip()}") from None
    by_class = [f"{kind}_{user.name}" for kind in ("arrivals", "waiting") for user in scenario.classes]
    for name in ["t", "price", "admission", *by_class, "queue", "unfairness", "revenue", "status"]:
        if name not in table:
            raise InputError(f"{path} has no column {name!r}")
    if len(table) != scenario.windows + 1:
        raise InputError(f"{path} has {len(table):,} rows, but its scenario needs {scenario.windows + 1:,}")
    for name in table.columns.drop("status"):
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (bad := numbers.iloc[:-1].isna()).any() or not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"{path}, line {bad.idxmax() + 2 if bad.any() else len(table) + 1}: {name} is no number")
        table[name] = table[name].astype(float)
    return table.fillna({"status": ""})

"""One policy's run, and the folder that holds it."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fairocp.display import html_table
from fairocp.errors import FairocpWarning, InputError
from fairocp.plant.log import follow
from fairocp.report import notes
from fairocp.report.dates import timestamps
from fairocp.report.text import number, summary_rows
from fairocp.results import reading
from fairocp.results.folder import Folder, PathLike, disk_errors, plot_files, to_csv
from fairocp.scenario.case import case_of, truth_of
from fairocp.scenario.files import to_toml
from fairocp.scenario.load import load_scenario
from fairocp.scenario.schema import Calendar, Scenario
from fairocp.summary import Summary
from fairocp.textfiles import read_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fairocp.report.sheet import Size

TARIFF, LOG = "tariff.csv", "log.csv"
_MAX_FILE_BYTES = 2**32
_LONGEST_DATED = 100 * 365 * 86400
"""In seconds."""


def result_files(formats: Sequence[str], *, tariff: bool = False, log: bool = False) -> list[str]:
    optional = [*[TARIFF] * tariff, *[LOG] * log, *plot_files("plot", formats)]
    return ["scenario.toml", "trajectory.csv", *optional, "summary.json"]


@dataclass(frozen=True, eq=False)
class Result:
    """One policy on one scenario. Every figure in it comes from the plant.

    Attributes
    ----------
    scenario : Scenario
        What was run.
    policy : str
        The policy's name.
    trajectory : pandas.DataFrame
        A row at each decision time, and one at the horizon.
    summary : dict
        The run's figures. docs/results.md lists them, and the trajectory's columns.
    """

    scenario: Scenario = field(repr=False)
    policy: str
    trajectory: pd.DataFrame = field(repr=False)
    summary: Summary = field(repr=False)

    def __repr__(self) -> str:
        revenue, held = number(self.summary["revenue"], 6), self.summary["limits_held"]
        limits = "limits held" if held else "a limit broken"
        return f"<Result of {self.policy} on {self.scenario.name!r}: revenue {revenue}, {limits}>"

    def _repr_html_(self) -> str:
        title = f"{self.policy} on {self.scenario.name}"
        said = notes.of_a_run(self.scenario, self.summary)
        return html_table(title, summary_rows(self.summary), said)

    @property
    def classes(self) -> pd.DataFrame:
        """What became of each class: its shares served, lost, waiting and balked, and its wait."""
        return pd.DataFrame.from_dict(
            self.summary["classes"], orient="index", dtype=float
        ).rename_axis("class")

    @property
    def tariff(self) -> pd.DataFrame | None:
        """What the policy `tariff` posted: a row for each price, with its start and its end."""
        if "tariff" not in self.summary:
            return None
        table = pd.DataFrame(self.summary["tariff"], columns=["start", "end", "price"])
        if (calendar := self.scenario.calendar) is not None:
            table["start_timestamp"] = timestamps(calendar, table["start"])
            table["end_timestamp"] = timestamps(calendar, table["end"])
        return table

    def log(self) -> pd.DataFrame:
        """Make the standard log of a run with whole users, by replaying its controls.

        Returns
        -------
        pandas.DataFrame
            A row for each user, as `fit` takes it. See docs/fit.md.

        Raises
        ------
        InputError
            If the users are a fluid.
        """
        check_log(self.scenario)
        controls = self.trajectory[["price", "admission", "quota"]].to_numpy()[:-1]
        return dated(follow(case_of(self.scenario), self.scenario.seed, controls), self.scenario)

    def plot(self, panels: Sequence[str] | None = None, size: "Size | None" = None) -> "Figure":
        """Draw demand, queues, price, admission, unfairness and revenue, with the limits.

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

        return plot_for_paper(truth_of(self.scenario), {self.policy: self.trajectory}, panels, size)

    def save(
        self, directory: PathLike, formats: Sequence[str] = ("png",), *, log: bool = False
    ) -> Path:
        """Write the trajectory, the summary, the resolved scenario and the plot.

        Parameters
        ----------
        directory : str or path
            The folder, which is made if need be.
        formats : sequence of {"png", "pdf", "svg"}, default ("png",)
            The formats of the plots. With none, no plot file is written.
        log : bool, default False
            Whether to write `log.csv` too.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        InputError
            If a format is unknown, or a file cannot be written or is not ours to replace.
        """
        Folder(directory).check(result_files(formats, log=log))
        files = {LOG: to_csv(self.log())} if log else {}
        if names := plot_files("plot", formats):
            from fairocp.report.style import render

            files |= render(self._draw(shown=False), names)
        write_result(self, directory, files)
        return Path(directory)

    def _draw(self, *, shown: bool) -> "Figure":
        from fairocp.report import style, timelines

        figure = style.new_figure(shown=shown)
        return timelines.plot_result(figure, truth_of(self.scenario), self.policy, self.trajectory)


def write_result(result: Result, directory: PathLike, others: Mapping[str, bytes]) -> None:
    """The summary comes last, so that a folder which has one is whole."""
    tariff = result.tariff
    Folder(directory).write(
        {
            "scenario.toml": to_toml(result.scenario).encode(),
            "trajectory.csv": to_csv(result.trajectory),
            **({} if tariff is None else {TARIFF: to_csv(tariff)}),
            **others,
            "summary.json": json.dumps(result.summary, indent=2, allow_nan=False).encode() + b"\n",
        }
    )
    Folder(directory).remove([TARIFF] * (tariff is None) + [LOG] * (LOG not in others))


def check_log(scenario: Scenario) -> None:
    if scenario.users.kind != "whole":
        raise InputError('a log has a row for each user, so it needs users.kind = "whole"')


def dated(log: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """With no calendar a unit is an hour, from a Monday. A run too long for dates keeps numbers."""
    calendar = scenario.calendar or Calendar(start="2024-01-01", unit_seconds=3600)
    if scenario.horizon * calendar.unit_seconds > _LONGEST_DATED:
        return log
    return log.assign(
        **{
            name: timestamps(calendar, log[name].fillna(0)).where(log[name].notna())
            for name in ("arrived", "left", "finished")
        }
    )


def load_result(directory: PathLike) -> Result:
    """Read a result from this release or an earlier one.

    Parameters
    ----------
    directory : str or path
        A folder that `fairocp run` or `Result.save` wrote, or one policy's within a comparison.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If a file is missing or damaged, or if the files disagree.
    """
    folder = Path(directory)
    with disk_errors(folder):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
        if not (folder / "summary.json").is_file():
            inner = ", ".join(sorted(path.parent.name for path in folder.glob("*/summary.json")))
            raise InputError(
                f"{folder} has no summary.json"
                + (f"; give one of its folders: {inner}" if inner else "")
            )
    texts = {name: read_text(folder / name, _MAX_FILE_BYTES) for name in result_files([])}
    summary = reading.parse_summary(texts["summary.json"], folder / "summary.json")
    scenario = load_scenario(folder / "scenario.toml")
    trajectory = reading.parse_trajectory(
        texts["trajectory.csv"], folder / "trajectory.csv", truth_of(scenario)
    )
    reading.check_agreement(folder, truth_of(scenario), trajectory, summary)
    for name, text in texts.items():
        if Folder(folder).differs(name, text.encode()):
            warnings.warn(
                f"{folder / name} has been edited since fairocp wrote it",
                FairocpWarning,
                stacklevel=2,
            )
    return Result(scenario, summary["policy"], trajectory, summary)

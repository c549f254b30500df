"""The sweep that users call, and what it returns."""

import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import loky
import pandas as pd

from fairocp import limits
from fairocp.backends.names import Options
from fairocp.errors import FairocpWarning, InputError
from fairocp.policies.catalogue import Policies, by_name
from fairocp.progress import progress_bar
from fairocp.results.folder import Folder, PathLike
from fairocp.results.result import plot_files
from fairocp.results.tables import to_csv
from fairocp.running import checked_route, noted_warnings
from fairocp.scenario.keys import plain
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.sweeps import workers
from fairocp.sweeps.store import Store
from fairocp.sweeps.tasks import COLUMNS, Row, Task, failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POLICIES = ("surge", "nominal", "robust")
PLOTTED = ("revenue", "late_price", "max_unfairness", "max_queue")


def _files(formats: Sequence[str]) -> list[str]:
    return ["sweep.csv", *plot_files("plot", formats), "report.html"]


@dataclass(frozen=True, eq=False)
class Sweep:
    """`table` has a row for each run. `scenario` is the grid's first point, and `reused` counts runs read from disk."""

    scenario: Scenario = field(repr=False)
    keys: list[str]
    table: pd.DataFrame = field(repr=False)
    reused: int = 0

    def plot(self, figures: Sequence[str] = PLOTTED) -> "Figure":
        """These columns of the table against the first key, with 95% confidence intervals over the seeds."""
        return self._draw([figures] if isinstance(figures, str) else figures, shown=True)

    def _draw(self, figures: Sequence[str], *, shown: bool) -> "Figure":
        from fairocp.report import curves, style

        known = list(self.table.select_dtypes(["number", "bool", "boolean"]))
        for name in figures:
            if name not in known:
                raise InputError(f"no figure is named {name!r}; choose from {', '.join(known)}")
        return curves.plot_sweep(style.new_figure(shown=shown), self.table, self.keys, figures)

    def save(self, directory: PathLike, formats: Sequence[str] = ("png",)) -> Path:
        """Write `sweep.csv`, the plot in each of `formats`, and `report.html`."""
        from fairocp.report import page, style

        plots = style.render(self._draw(PLOTTED, shown=False), ["page.png", *plot_files("plot", formats)])
        report = page.sweep_page(self.scenario, self.table, self.keys, plots.pop("page.png"))
        Folder(directory).write({"sweep.csv": to_csv(self.table), **plots, "report.html": report})
        return Path(directory)


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]],
    policies: Policies = POLICIES,
    *,
    seeds: int = 1,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    formats: Sequence[str] = ("png",),
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Run every policy at every point of the grid `vary`, on `seeds` seeds that count up from the scenario's.

    The runs share `jobs` processes (by default one a core), or go to the Dask `scheduler` at that address. With
    `out`, each run is kept there as it ends and is reused while its inputs stay the same, and the sweep is saved.
    """
    named, grid = by_name(policies), {key: _values(key, values) for key, values in vary.items()}
    for name, count in (("seeds", seeds), ("jobs", 1 if jobs is None else jobs)):
        if not isinstance(count, int) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")
    if "seed" in grid and seeds > 1:
        raise InputError("vary seed or give a number of seeds, not both")
    total = math.prod(map(len, grid.values())) * len(named) * seeds
    if total > limits.MAX_SWEEP_RUNS:
        raise InputError(f"this sweep has {total:,} runs; the limit is {limits.MAX_SWEEP_RUNS:,}")
    route = checked_route(solver, solver_options)
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    with noted_warnings() as noted:
        points = _load_points(scenario, overrides or {}, settings)
    first = next(point for point in points if isinstance(point, Scenario))
    if out is not None:
        Folder(out).check(_files(formats))
    store = Store(out)
    rows: list[Row] = []

    def pending() -> Iterator[tuple[tuple[Row, str | None], Task]]:
        for (setting, point), (name, policy), offset in itertools.product(
            zip(settings, points, strict=True), named.items(), range(seeds)
        ):
            seed = (first if isinstance(point, InputError) else point).seed + offset
            rows.append(row := {"policy": name, "seed": seed, **{key: _cell(value) for key, value in setting.items()}})
            if isinstance(point, InputError):
                row |= failure(point)
                continue
            task = Task(point.model_copy(update={"seed": seed}), name, policy, route)
            fingerprint = None if out is None else task.fingerprint()
            if kept := store.get(fingerprint):
                row |= kept
            else:
                yield (row, fingerprint), task

    tasks = list(pending())
    reused = sum("revenue" in row for row in rows)
    with progress_bar("runs", len(tasks), progress) as advance:
        for (row, fingerprint), outcome in workers.finish(
            tasks, min(jobs or loky.cpu_count(), len(tasks) or 1), scheduler
        ):
            store.put(fingerprint, outcome)
            row |= outcome
            advance()
    keys = [key for key in grid if key != "seed"]
    result = Sweep(first, keys, _table(rows, keys, noted), reused)
    if failed := [row["error"] for row in rows if "error" in row]:
        warnings.warn(f"{len(failed)} of {total} runs failed; the first: {failed[0]}", FairocpWarning, stacklevel=2)
    if out is not None:
        result.save(out, formats)
    return result


def _values(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (listed := plain(list(values))):
        raise InputError(f"{key}: give a list of at least one value to vary over")
    if len({str(_cell(value)) for value in listed}) < len(listed):
        raise InputError(f"{key}: a value is given twice")
    return list(listed)


def _cell(value: Any) -> Any:
    """A setting as one cell of the table."""
    if isinstance(value, int | float | str):
        return value
    return "none" if value is None else getattr(value, "__name__", None) or json.dumps(value, default=repr)


def _load_points(source: Source, overrides: Mapping[str, Any], settings: list[Row]) -> list[Scenario | InputError]:
    """A point that is no valid scenario becomes failed rows, unless every point is like that."""
    points: list[Scenario | InputError] = []
    for setting in settings:
        try:
            points.append(load_scenario(source, {**overrides, **setting}))
        except InputError as error:
            points.append(error)
    if not any(isinstance(point, Scenario) for point in points):
        assert isinstance(points[0], InputError)
        raise points[0]
    return points


def _table(rows: list[Row], keys: list[str], noted: list[str]) -> pd.DataFrame:
    figures = list(
        dict.fromkeys([*COLUMNS, *(name for row in rows for name in row if "_share_" in name and name not in keys)])
    )
    table = pd.DataFrame(rows, columns=[*keys, "policy", "seed", *figures, "warnings", "error"])
    table["warnings"] = ["\n".join([*dict.fromkeys(noted), row.get("warnings", "")]).strip() for row in rows]
    table["error"] = [row.get("error", "") for row in rows]
    counts = dict.fromkeys(("fallback_steps", "rate_limit_steps", "pulses"), "Int64")
    return table.astype({**dict.fromkeys(figures, float), **counts, "limits_held": "boolean"})

"""The sweep that users call."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

from fairocp.backends.names import Options
from fairocp.errors import FairocpWarning, InputError
from fairocp.policies.names import Policies, by_name
from fairocp.problems.extension import Extend, Extension
from fairocp.progress import progress_bar
from fairocp.results.folder import Folder, PathLike
from fairocp.results.sweep import Row, Sweep, sweep_files, tabulate
from fairocp.runs import grid, workers
from fairocp.runs.runner import check_counts, checked_route, noted_warnings, recording
from fairocp.runs.store import Store
from fairocp.runs.tasks import Task, failure
from fairocp.scenario.load import Source
from fairocp.scenario.schema import Scenario

POLICIES = ("surge", "nominal", "robust")


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[object]],
    policies: Policies = POLICIES,
    *,
    seeds: int = 1,
    overrides: Mapping[str, object] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    formats: Sequence[str] = ("png",),
    extend: Extend | None = None,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Run every policy at every point of a grid of scenario keys.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    vary : mapping
        From dotted keys to the values that each takes.
    policies : iterable or mapping, default ("surge", "nominal", "robust")
        As for `compare`.
    seeds : int, default 1
        How many seeds, counting up from the scenario's.
    overrides : mapping, optional
        Dotted keys to change at every point.
    jobs : int, optional
        Worker processes; by default one for each core. With 1, the runs are done in this process.
    scheduler : str, optional
        The address of a Dask scheduler to do the runs instead.
    out : str or path, optional
        Where to save the sweep. Each run is kept there as it ends, and is reused while its inputs
        stay the same.
    formats : sequence of {"png", "pdf", "svg"}, default ("png",)
        The formats of the saved plot.
    extend, solver, solver_options, progress
        As for `run`.

    Returns
    -------
    Sweep
        A row for each run. One that failed has its reason in the column `error`.

    Raises
    ------
    InputError
        If an argument is not valid, or no point of the grid is a valid scenario.
    """
    named, varied = by_name(policies), grid.checked(vary)
    check_counts(math.prod(map(len, varied.values())) * len(named), seeds, jobs)
    if "seed" in varied and seeds > 1:
        raise InputError("vary seed or give a number of seeds, not both")
    route = checked_route(solver, solver_options)
    if out is not None:
        Folder(out).check(sweep_files(formats))
    settings = [
        dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())
    ]
    with noted_warnings() as noted:
        points = [
            recording(Extension(point, extend)) if isinstance(point, Scenario) else point
            for point in grid.load_points(scenario, overrides or {}, settings)
        ]
    first = next(point for point in points if isinstance(point, Scenario))
    rows: list[Row] = []
    runs: list[tuple[Row, Task]] = []
    for setting, point in zip(settings, points, strict=True):
        cells = {key: grid.cell(value) for key, value in setting.items()}
        for (name, policy), offset in itertools.product(named.items(), range(seeds)):
            if isinstance(point, InputError):
                rows.append(
                    {"policy": name, "seed": first.seed + offset, **cells, **failure(point)}
                )
                continue
            rows.append({**cells, "policy": name, "seed": point.seed + offset})
            seeded = point.model_copy(update={"seed": point.seed + offset})
            runs.append((rows[-1], Task(seeded, name, policy, route, extend)))
    reused = _fill_in(runs, out, jobs, scheduler, progress)
    keys = [key for key in varied if key != "seed"]
    result = Sweep(first, keys, tabulate(rows, keys, noted), reused)
    if out is not None:
        result.save(out, formats)
    if failed := [row["error"] for row in rows if "error" in row]:
        message = f"{len(failed):,} of {len(rows):,} runs failed; the first: {failed[0]}"
        warnings.warn(message, FairocpWarning, stacklevel=2)
    return result


def _fill_in(
    runs: list[tuple[Row, Task]],
    out: PathLike | None,
    jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> int:
    """Complete each row, from disk or by doing its task. Returns how many came from disk."""
    store, pending = Store(out), []
    for row, task in runs:
        fingerprint = None if out is None else task.fingerprint()
        if kept := store.get(fingerprint):
            row |= kept
        else:
            pending.append(((row, fingerprint), task))
    # The slow ones go first, so that no worker is left with one at the end while the others idle.
    pending.sort(key=lambda run: run[1].policy not in ("offline", "tariff", "lookahead"))
    with progress_bar("runs", len(pending), progress) as advance:
        for (row, fingerprint), outcome in workers.finish(pending, jobs, scheduler):
            store.put(fingerprint, outcome)
            row |= outcome
            advance()
    return len(runs) - len(pending)

"""A sweep: its grid, each run's row, and the finished runs on disk from which it resumes."""

import contextlib
import copy
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from fairocp.backends.names import Options, Route
from fairocp.control.names import Policies, Policy, by_name
from fairocp.errors import FairocpError, FairocpWarning, InputError, noted_warnings
from fairocp.extend.extension import Extend
from fairocp.model.fields import Custom
from fairocp.model.settings import Users
from fairocp.process import reopen_closed_streams
from fairocp.progress import progress_bar
from fairocp.results.comparison import JUDGED, LATER_FIGURES, OVER_THRESHOLD
from fairocp.results.folder import Folder, PathLike, disk_errors, write_atomically
from fairocp.results.sweep import COLUMNS, SHARE, Row, Sweep, sweep_files, tabulate
from fairocp.runs import catalogue, workers
from fairocp.runs.runner import Runner, check_counts, checked_route, recording
from fairocp.scenario.case import truth_of
from fairocp.scenario.keys import plain
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.summary import Summary

POLICIES = ("surge", "nominal", "robust")
_KEPT_RUNS = "runs"
_OF_OTHER_POLICIES = {"name", "barrier", "surge", "robust", "lookahead", "tariff", "parameters"}
"""Keys that are no part of Problem 1."""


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
    extend_window: Extend | None = None,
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
    extend, extend_window, solver, solver_options, progress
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
    reopen_closed_streams()
    named, varied = by_name(policies), _checked_grid(vary)
    check_counts(math.prod(map(len, varied.values())) * len(named), seeds, jobs)
    if "seed" in varied and seeds > 1:
        raise InputError("vary seed or give a number of seeds, not both")
    catalogue.require_a_window(named, extend, extend_window)
    route = checked_route(solver, solver_options)
    if out is not None:
        Folder(out).check(sweep_files(formats))
        Folder(Path(out, _KEPT_RUNS)).check([])
    settings = [
        dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())
    ]
    with noted_warnings() as noted:
        points = [
            recording(point, extend, extend_window) if isinstance(point, Scenario) else point
            for point in _load_points(scenario, overrides or {}, settings)
        ]
    first = next(point for point in points if isinstance(point, Scenario))
    rows: list[Row] = []
    runs: dict[object, tuple[_Task, list[Row]]] = {}
    for setting, point in zip(settings, points, strict=True):
        cells = {key: _cell(value) for key, value in setting.items()}
        for (name, policy), offset in itertools.product(named.items(), range(seeds)):
            if isinstance(point, InputError):
                rows.append(
                    {"policy": name, "seed": first.seed + offset, **cells, **_failure(point)}
                )
                continue
            rows.append({**cells, "policy": name, "seed": point.seed + offset})
            seeded = point.model_copy(update={"seed": point.seed + offset})
            alike = _offline_inputs(seeded, extend) if policy == "offline" else len(rows)
            task = _Task(seeded, name, policy, route, extend, extend_window)
            runs.setdefault(alike, (task, []))[1].append(rows[-1])
    reused = _fill_in(runs.values(), out, jobs, scheduler, progress)
    if named.get("offline") == "offline":
        _add_shares(rows, list(varied))
    keys = [key for key in varied if key != "seed"]
    result = Sweep(first, keys, tabulate(rows, keys, noted), reused)
    if out is not None:
        result.save(out, formats)
    if failed := [row["error"] for row in rows if "error" in row]:
        message = f"{len(failed):,} of {len(rows):,} runs failed; the first: {failed[0]}"
        warnings.warn(message, FairocpWarning, stacklevel=2)
    if broken := [row for row in rows if row.get(JUDGED) is False]:
        message = f"{len(broken):,} of {len(rows):,} runs break a constraint; the first"
        place = ", ".join(f"{key} = {broken[0][key]}" for key in (*keys, "seed"))
        warnings.warn(f"{message}, at {place}: {_breach(broken[0])}", FairocpWarning, stacklevel=2)
    return result


def _offline_inputs(scenario: Scenario, extend: Extend | None) -> str:
    """The same for all scenarios whose optimum is the same. An extension can read any key."""
    inputs = truth_of(scenario)
    unread = set()
    if extend is None:
        users = Users(kind=inputs.users.kind)
        inputs = inputs.model_copy(
            update={"users": users, "seed": inputs.seed * bool(inputs.noise)}
        )
        unread = _OF_OTHER_POLICIES
    dumped = inputs.model_dump(exclude=unread), (scenario.plant or {}).get("from_time")
    return hashlib.sha256(json.dumps(dumped, default=id).encode()).hexdigest()


def _add_shares(rows: list[Row], varied: list[str]) -> None:
    """Each run's objective over `offline`'s, at the same point and seed."""
    places = [tuple(repr(row[key]) for key in (*varied, "seed")) for row in rows]
    optima = {
        place: cast(float, row["objective"])
        for place, row in zip(places, rows, strict=True)
        if row["policy"] == "offline" and row.get(SHARE)
    }
    for place, row in zip(places, rows, strict=True):
        objective = cast(float | None, row.get("objective"))
        row[SHARE] = (
            objective / optima[place] if place in optima and objective is not None else None
        )


def _breach(row: Row) -> str:
    """The warning that names what this run broke."""
    lines = str(row["warnings"]).splitlines()
    return next(line for line in lines if line.startswith(f"{row['policy']} breaks "))


def _checked_grid(vary: Mapping[str, Iterable[object]]) -> dict[str, list[object]]:
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError("vary must map dotted keys to lists of values, as in {'noise': [0, 0.1]}")
    if "plant" in vary:
        raise InputError("plant names a column of the table; vary its keys, such as plant.classes")
    grid = {}
    for key, values in vary.items():
        is_a_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        grid[key] = listed = list(plain(list(values))) if is_a_list else []
        if not listed:
            raise InputError(f"{key}: give a list of at least one value to vary over")
        if len(set(map(_cell, listed))) < len(listed):
            hint = "; functions are told apart by __name__" * any(map(callable, listed))
            raise InputError(f"{key}: a value is given twice{hint}")
    return grid


def _cell(value: object) -> str | float:
    """A setting as one cell of the table."""
    if isinstance(value, int | float | str):
        return value
    if value is None:
        return "none"
    return getattr(value, "__name__", None) or json.dumps(value, default=repr)


def _load_points(
    source: Source, overrides: Mapping[str, object], settings: list[dict[str, object]]
) -> list[Scenario | InputError]:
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


@dataclass(frozen=True)
class _Task:
    """One run, which a worker does by calling it."""

    scenario: Scenario
    name: str
    policy: Policy
    route: Route
    extend: Extend | None
    extend_window: Extend | None

    def __call__(self) -> Row:
        """The run's figures, or its `error`."""
        policy = self.policy
        with contextlib.suppress(Exception):
            policy = copy.deepcopy(policy)  # As a worker gets a copy, so that no run sees another.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FairocpWarning)
                runner = Runner.of(
                    self.scenario, self.route, False, self.extend, self.extend_window
                )
                summary = runner.play(self.name, policy, {})[0].summary
        except (Exception, SystemExit) as error:
            return _failure(error)
        if "search" in summary and summary["search"]["ended_by"] == "interrupt":
            raise KeyboardInterrupt
        return _figures(summary, truth_of(self.scenario))

    def file(self, out: PathLike | None) -> Path | None:
        """Where its row is kept, named by a checksum of its inputs.

        None if those hold Python, which can change unseen.
        """
        scenario = self.scenario
        own_python = scenario.extension is not None or isinstance(scenario.fairness.measure, Custom)
        users = *scenario.classes, *truth_of(scenario).classes
        own_python = own_python or any(user.functions for user in users)
        if out is None or own_python or not isinstance(self.policy, str):
            return None
        route = self.route.name, dict(self.route.options)
        inputs = scenario.model_dump(), self.policy, route, workers.installation()
        checksum = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
        return Path(out, _KEPT_RUNS, f"{checksum}.json")


def _figures(summary: Summary, scenario: Scenario) -> Row:
    row = cast(Row, {name: summary.get(name) for name in COLUMNS})
    later = (name for name in (*LATER_FIGURES, JUDGED) if name in summary)
    row |= cast(Row, {name: summary.get(name) for name in later})
    for figure in ("served_share", "dropped_share", "mean_wait"):
        for name, fate in summary["classes"].items():
            row[f"{figure}_{name}"] = cast(float | None, fate.get(figure))
    if any(user.balking for user in scenario.classes):
        for name, fate in summary["classes"].items():
            row[f"balked_share_{name}"] = fate["balked_share"]
    if scenario.users.kind == "whole":
        row[OVER_THRESHOLD] = summary["share_over_threshold"]
        row["plant"] = "fluid" if "reference" in summary else "whole"
    if "search" in summary and summary.get("maximised", True) and (summary["objective"] or 0) > 0:
        row[SHARE] = 1.0  # So there is something to take a share of.
    row["warnings"] = "\n".join(summary["warnings"])
    return row


def _failure(error: BaseException) -> Row:
    reason = str(error) if isinstance(error, FairocpError) else f"{type(error).__name__}: {error}"
    return {"error": " ".join(reason.split())}


def _fill_in(
    runs: Iterable[tuple[_Task, list[Row]]],
    out: PathLike | None,
    jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> int:
    """Complete each task's rows, from disk or by doing it. Returns how many came from disk."""
    pending, reused = [], 0
    for task, rows in runs:
        file = task.file(out)
        if file and (kept := _read_row(file)):
            reused += len(rows)
            for row in rows:
                row |= kept
        else:
            pending.append((task, rows, file))
    # The slow ones go first, so that no worker is left with one at the end while the others idle.
    pending.sort(key=lambda run: run[0].policy not in ("offline", "tariff", "lookahead", "flat"))
    with progress_bar("runs", len(pending), progress) as advance:
        for at, fetch in workers.finish([task for task, *_ in pending], jobs, scheduler):
            _, rows, file = pending[at]
            try:
                outcome = fetch()
            except Exception as error:
                outcome = _failure(error)
            # A failed run is not kept, so that it is tried again.
            if file and "error" not in outcome:
                with disk_errors(file.parent):
                    file.parent.mkdir(parents=True, exist_ok=True)
                    write_atomically({file: json.dumps(outcome).encode()})
            for row in rows:
                row |= outcome
            advance()
    return reused


def _read_row(file: Path) -> Row | None:
    """None if the file is missing or damaged."""
    try:
        row = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(row, dict) or not row.keys() >= {*COLUMNS, "warnings"}:
        return None
    for name, cell in row.items():
        if not isinstance(cell, str if name in ("warnings", "plant") else int | float | None):
            return None
    return row

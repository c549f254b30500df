"""The commands. Each reads its options, calls the Python API and prints."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from fairocp.cli import options
from fairocp.cli.options import (
    ExtensionFile,
    Formats,
    Jobs,
    Out,
    ScenarioName,
    Seeds,
    Settings,
    SolverName,
    SolverOptions,
    TimeLimit,
)
from fairocp.control.names import BUILT_IN, POLICIES, by_name, default_policies, name_of
from fairocp.errors import FairocpWarning, InputError, NoSolutionError, noted_warnings
from fairocp.version import __version__

if TYPE_CHECKING:
    from fairocp.results.comparison import Comparison
    from fairocp.scenario.schema import Scenario

_PAGE = "report.html"

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"fairocp {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Pricing and admission control of a congested service under a hard fairness limit."""


def _load(
    name: str, settings: list[str] | None, time_limit: float | None
) -> tuple["Scenario", list[str]]:
    from fairocp.scenario.load import load_scenario

    with noted_warnings() as noted:
        scenario = load_scenario(name, options.overrides(settings, time_limit))
    return scenario, noted


def _save_and_show(comparison: "Comparison", noted: list[str], save: Callable[[], Path]) -> None:
    """Saving comes first, so that no reader can hold it up. If it fails, the table still shows.

    What loading warned of is added to each result, so that it is saved too.
    """
    from fairocp.cli.terminal import show
    from fairocp.report import notes, text
    from fairocp.results.comparison import as_tables

    for result in comparison.results.values():
        result.summary["warnings"] = list(dict.fromkeys([*noted, *result.summary["warnings"]]))
    try:
        path = save()
    finally:
        compared = as_tables(comparison)
        show(text.policy_rows(compared), 1, notes.of_a_comparison(compared))
    _wrote(path)


def _wrote(path: Path) -> None:
    print(f"Wrote {path}", file=sys.stderr)


@app.command()
def run(
    scenario: ScenarioName,
    policy: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(BUILT_IN)}, or guarded-NAME.")
    ],
    out: Out = None,
    settings: Settings = None,
    extend: ExtensionFile = None,
    solver: SolverName = "auto",
    solver_options: SolverOptions = None,
    time_limit: TimeLimit = None,
    plot_format: Formats = "png",
    log: Annotated[
        bool, Option("--log", help="With whole users, also write log.csv: a row for each.")
    ] = False,
) -> None:
    """Run one policy, and write its trajectory, summary and plot."""
    from fairocp.results.comparison import Comparison
    from fairocp.results.folder import Folder
    from fairocp.results.result import check_log, result_files
    from fairocp.runs import api

    policy, formats = name_of(policy), options.formats(plot_format)
    loaded, noted = _load(scenario, settings, time_limit)
    folder = options.folder(out, loaded.name, f"-{policy}")
    Folder(folder).check(result_files(formats, tariff=policy == "tariff", log=log))
    if log:
        check_log(loaded)
    result = api.run(loaded, policy, **options.solving(solver, solver_options, extend))
    alone = Comparison(result.scenario, {policy: result})
    _save_and_show(alone, noted, lambda: result.save(folder, formats, log=log))


@app.command()
def compare(
    scenario: ScenarioName,
    policies: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help=f"By default {','.join(POLICIES)}; and flat, with balking or a quoted price.",
        ),
    ] = None,
    seeds: Seeds = 1,
    jobs: Jobs = None,
    out: Out = None,
    settings: Settings = None,
    extend: ExtensionFile = None,
    solver: SolverName = "auto",
    solver_options: SolverOptions = None,
    time_limit: TimeLimit = None,
    plot_format: Formats = "png",
) -> None:
    """Run several policies on the same arrivals."""
    from fairocp.results.comparison import check_comparison_folder
    from fairocp.results.folder import Drawings
    from fairocp.runs import comparing, workers

    formats = options.formats(plot_format)
    loaded, noted = _load(scenario, settings, time_limit)
    names = by_name(default_policies(loaded) if policies is None else policies)
    folder = options.folder(out, loaded.name)
    check_comparison_folder(folder, names, formats, seeds=seeds > 1)
    # With several seeds the other cores are busy, and with one policy there is little to share.
    spare_jobs = jobs if seeds == 1 and len(names) > 1 else 1
    with workers.helper(Drawings.warm_up, spare_jobs) as helper:
        drawings = Drawings(formats, helper)
        comparison = comparing.compare(
            loaded,
            policies,
            seeds=seeds,
            jobs=jobs,
            free_optimum="tariff" in names,
            on_result=drawings.begin,
            **options.solving(solver, solver_options, extend),
        )
        if comparison.results:
            _save_and_show(
                comparison, noted, lambda: comparison._save(folder, formats, drawings) / _PAGE
            )
    if comparison.failures:
        raise NoSolutionError("; ".join(comparison.failures.values()))


@app.command()
def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str],
        Option(metavar="KEY=V1,V2,...", help="A key and its values. Repeat it for a grid."),
    ],
    policies: Annotated[
        str, Option(metavar="A,B", help=f"Of {', '.join(BUILT_IN)}, or guarded-NAME.")
    ] = "surge,nominal,robust",
    seeds: Seeds = 1,
    jobs: Jobs = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    out: Out = None,
    settings: Settings = None,
    extend: ExtensionFile = None,
    solver: SolverName = "auto",
    solver_options: SolverOptions = None,
    time_limit: TimeLimit = None,
    plot_format: Formats = "png",
) -> None:
    """Run a grid of scenarios, policies and seeds. The same command resumes after a kill."""
    from fairocp.cli.terminal import show
    from fairocp.report import notes, text
    from fairocp.runs.sweep import sweep as run_sweep

    folder = options.folder(out, Path(scenario).stem, "-sweep")
    result = run_sweep(
        scenario,
        options.grid(vary),
        policies,
        seeds=seeds,
        overrides=options.overrides(settings, time_limit),
        jobs=jobs,
        scheduler=scheduler,
        out=folder,
        formats=options.formats(plot_format),
        **options.solving(solver, solver_options, extend),
    )
    if warned := [cell for cell in result.table["warnings"] if cell]:
        message = (
            f"{len(warned):,} of {len(result.table):,} runs have warnings, which sweep.csv lists"
        )
        warnings.warn(message, FairocpWarning, stacklevel=1)
    counts = f"{len(result.table):,} runs, {result.reused:,} of them kept from before."
    show(
        text.sweep_rows(result.table, result.keys),
        len(result.keys) + 1,
        [counts, *(result.scenario.data_read or ()), *notes.of_a_sweep(result.table)],
    )
    _wrote(folder / _PAGE)
    if result.table["error"].astype(bool).all():
        raise NoSolutionError("every run failed; sweep.csv has the reasons")


@app.command()
def fit(
    log: Annotated[Path, Argument(metavar="LOG", help="A file with a row for each user.")],
    out: Out = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="A scenario key to keep as given, or one of log.* for its layout. Repeatable.",
        ),
    ] = None,
    plot_format: Formats = "none",
) -> None:
    """Fit a scenario to a log of users, and check it on the log's last quarter."""
    from fairocp.cli.terminal import show
    from fairocp.fitting import api, sentences
    from fairocp.results.folder import Folder, plot_files

    formats, folder = options.formats(plot_format), options.folder(out, log.stem, "-fit")
    Folder(folder).check([*api.FILES, *plot_files("plot", formats)])
    fitted = api.fit(log, options.overrides(settings, None))
    fitted.save(folder, formats)
    show(sentences.constant_rows(fitted.table), 2, fitted.verdict)
    _wrote(folder / _PAGE)


@app.command()
def init(
    preset: Annotated[
        str | None, Argument(help="light, heavy (the default), dynamic, three-class or quoted.")
    ] = None,
    file: Annotated[
        Path | None, Option("--data", metavar="FILE", help="Draft a scenario for this demand file.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="With --data, a key that you know, such as data.day_first=true. Repeatable.",
        ),
    ] = None,
    log: Annotated[bool, Option("--log", help="Print a made-up log to try fit on.")] = False,
) -> None:
    """Print a commented scenario to start from."""
    if log:
        from fairocp.fitting.example import example_log

        if preset or file or settings:
            raise InputError("--log goes alone")
        print(example_log().to_csv(index=False, lineterminator="\n"), end="")
        return
    if file is None:
        from fairocp.scenario.template import commented

        if settings:
            raise InputError("--set goes with --data; a preset is printed as it is")
        print(commented("heavy" if preset is None else preset), end="")
        return
    from fairocp.scenario.draft import draft

    if preset is not None:
        raise InputError("give either a preset or --data, and not both")
    # The scenario usually goes to a file, so what was chosen is also said on standard error.
    tell = partial(print, file=sys.stderr)
    print(draft(file, options.overrides(settings, None), tell), end="")


@app.command()
def data(
    scenario: ScenarioName,
    out: Out = None,
    settings: Settings = None,
    plot_format: Formats = "png",
) -> None:
    """Say what was read from a scenario's demand file, and plot the demand."""
    import numpy as np
    import pandas as pd

    from fairocp.data.rates import list_totals
    from fairocp.results.folder import Folder, plot_files
    from fairocp.scenario.case import window_means
    from fairocp.scenario.load import load_scenario

    names = plot_files("demand", options.formats(plot_format))
    loaded = load_scenario(scenario, options.overrides(settings, None))
    window, windows = loaded.control.decision_window, loaded.windows
    arrivals = pd.DataFrame(
        {user.name: window_means(user.demand, window, windows) for user in loaded.classes}
    )
    lines = loaded.data_read or [
        "The scenario reads no demand file; it holds its own rates.",
        f"Arrivals from 0 to {loaded.horizon:g}: {list_totals(dict(arrivals.sum() * window))}.",
    ]
    print(*lines, sep="\n")
    if not names:
        return
    from fairocp.report.style import render
    from fairocp.report.timelines import plot_demand

    edges = np.arange(windows + 1) * window
    service = window_means(loaded.service.max_rate, window, windows)
    figure = plot_demand(edges, arrivals, service, caption=lines, calendar=loaded.calendar)
    folder = options.folder(out, loaded.name, "-data")
    Folder(folder).write(render(figure, names))
    print(f"Wrote {', '.join(str(folder / name) for name in names)}", file=sys.stderr)


@app.command()
def solvers() -> None:
    """Say which solver routes work, and how to get the others."""
    from fairocp.backends.probe import probe

    for found in probe():
        print(f"{found.name:8} {'works' if found.works else 'missing':8} {found.detail}")

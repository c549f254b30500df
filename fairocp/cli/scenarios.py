"""The commands that help to write a scenario."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from fairocp.cli import options
from fairocp.cli.options import Formats, Out, ScenarioName, Settings
from fairocp.errors import InputError


def init(
    preset: Annotated[
        str | None, Argument(help="light, heavy (the default), dynamic or three-class.")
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
) -> None:
    """Print a commented scenario to start from."""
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


def add_commands(app: Typer) -> None:
    app.command()(init)
    app.command()(data)

"""The commands that help to write a scenario."""

from typing import Annotated

from typer import Argument, Typer


def init(
    preset: Annotated[str, Argument(help="light, heavy, dynamic or three-class.")] = "heavy",
) -> None:
    """Print a commented scenario to start from."""
    from fairocp.scenario.template import commented

    print(commented(preset), end="")


def add_commands(app: Typer) -> None:
    app.command()(init)

import re
import shlex
import sys

import pytest

from fairocp.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command in an empty folder; gives its status, its output and its error lines."""
    monkeypatch.chdir(tmp_path)

    def call(command):
        monkeypatch.setattr(sys, "argv", ["fairocp", *shlex.split(command)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capfd.readouterr()
        return (
            stopped.value.code,
            out,
            [line for line in err.splitlines() if not re.search(r"after \d+ s$", line)],
        )

    return call

import io
import re
import sys
import threading

import pytest

from fairocp import progress
from fairocp.cli.terminal import show


class Stream(io.StringIO):
    def __init__(self, *, terminal):
        super().__init__()
        self.terminal, self.flushed = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def flush(self):
        self.flushed.set()


@pytest.fixture(autouse=True)
def eighty_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def shown(monkeypatch, *arguments, terminal=True):
    monkeypatch.setattr(sys, "stdout", stream := Stream(terminal=terminal))
    show(*arguments)
    return re.sub(r"\x1b\[[\d;]*m", "", stream.getvalue())


def test_the_widest_comparison_fits_80_columns(monkeypatch):
    header = [
        "policy",
        "revenue",
        "of offline",
        "of bound",
        "peak queue",
        "peak unfairness",
        "limits held",
        "time",
    ]
    row = [
        "lookahead",
        "12,345,678",
        "100.0%",
        "99.9%",
        "1,500.0",
        "0.3000",
        "no: capacity and fairness",
        "123.4 s",
    ]
    out = shown(monkeypatch, [header, row], 1, ["a long note " * 20])
    assert max(map(len, out.splitlines())) <= 80
    assert set(" ".join([*header, *row]).split()) <= set(out.split())


@pytest.mark.parametrize("terminal", [True, False])
def test_no_cell_is_markup_and_none_is_cut(monkeypatch, terminal):
    row = ["[red]", "<b>", ":smile:", "[/]", *(f"{i},234,567.890" for i in range(8))]
    assert set(row) <= set(
        shown(monkeypatch, [["[b]"] * len(row), row], 4, terminal=terminal).split()
    )


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=True))
    with progress.progress_bar("[red]", 2, None) as advance:
        advance()
    assert "[red]" in stream.getvalue()
    assert "1/2" in stream.getvalue()


def test_a_log_gets_plain_lines_if_progress_is_asked_for(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=False))
    monkeypatch.setattr(progress, "_FIRST_LINE", 0.001)
    with progress.progress_bar("runs", 2000, True) as advance:
        advance()
        while "runs: 1 of" not in stream.getvalue():
            assert stream.flushed.wait(60)
            stream.flushed.clear()
    assert re.fullmatch(r"(runs: [01] of 2,000 after \d+ s\n)+", stream.getvalue())


@pytest.mark.parametrize(("terminal", "wanted"), [(False, None), (True, False)])
def test_otherwise_it_is_silent(monkeypatch, terminal, wanted):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=terminal))
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("lines were begun"))
    with progress.progress_bar("runs", 2, wanted) as advance:
        advance()
    assert stream.getvalue() == ""

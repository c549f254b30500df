"""The manual's examples and the files in models/."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import pytest

import fairocp

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    ROOT / "models/README.md",
    ROOT / "solvers/README.md",
]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
TOLERANCE = 1e-3
"""Relative. On another machine, rounding can end a search at a slightly different point."""


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def examples(page):
    """Each block of Python, and the block of text right below it, which is what it prints."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def words_and_numbers(text):
    return NUMBER.sub(" # ", text).split(), NUMBER.findall(text)


def as_shown(number):
    """Within `TOLERANCE`, or one unit of the last decimal, which rounding alone can turn."""
    decimals = len(number.partition(".")[2])
    last_place = 1.001 * 10**-decimals if decimals else 0
    return pytest.approx(float(number), rel=TOLERANCE, abs=last_place)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_python_on_a_page_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in examples(page):
        exec(code, names)
        printed = capsys.readouterr().out
        words, numbers = words_and_numbers(printed)
        shown_words, shown_numbers = words_and_numbers(shown)
        assert words == shown_words, printed
        assert list(map(float, numbers)) == list(map(as_shown, shown_numbers)), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_on_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ten_lines_lead_from_a_csv_to_a_comparison(tmp_path):
    page = ROOT / "docs/data.md"
    (tmp_path / "demand.csv").write_text(blocks(page, "csv")[0])
    (tmp_path / "my.toml").write_text(scenario := blocks(page, "toml")[0])
    comparison = fairocp.compare(
        fairocp.load_scenario(tmp_path / "my.toml", {"offline.effort": 0.02})
    )
    assert len(scenario.splitlines()) < 10 and len(comparison.results) == 5
    assert comparison["offline"].classes["users"].to_dict() == pytest.approx(
        {"walk_in": 205, "member": 130}
    )


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in fairocp.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("name", ["logistic", "outage", "worst_class"])
def test_a_scenario_in_models_meets_its_limit(name):
    summary = fairocp.run(ROOT / "models" / f"{name}.toml", "nominal").summary
    assert summary["limits_held"] and summary["max_unfairness"] > 0.29


def test_the_bike_share_scenario_needs_only_its_data(tmp_path):
    rows = [f"2012-06-{day:02},{hour},40,160" for day in range(4, 11) for hour in range(24)]
    (tmp_path / "hour.csv").write_text("\n".join(["dteday,hr,casual,registered", *rows]))
    raw = tomllib.loads((ROOT / "models/bikeshare.toml").read_text())
    result = fairocp.run(
        fairocp.load_scenario(raw, {"data.file": str(tmp_path / "hour.csv")}), "robust"
    )
    assert result.classes["users"].to_dict() == pytest.approx(
        {"casual": 40 * 168, "registered": 160 * 168}
    )


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("models/own_*.py")), ids=lambda script: script.name
)
def test_a_script_in_models_holds_the_limits(script, capsys):
    runpy.run_path(script)
    printed = capsys.readouterr().out
    assert "True" in printed and "False" not in printed


@pytest.mark.slow
def test_the_hump_rule_is_held_to_the_limits_and_set_for_a_paper(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = runpy.run_path(ROOT / "models/hump_rule.py", run_name="__main__")["sweep"].table
    assert table["limits_held"].all() and table["share_of_offline"].between(0.1, 1).all()
    assert b"/MediaBox [ 0 0 252 " in Path("hump.pdf").read_bytes()
    assert Path("hump.tex").read_text().count("guarded-hump") == 5


@pytest.mark.slow
def test_a_learner_behind_the_guard_is_ranked_and_holds_the_limits(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["learn_policy.py", "1"])
    names = runpy.run_path(ROOT / "models/learn_policy.py")
    summaries = [result.summary for result in names["results"].values()]
    assert all(one["limits_held"] and 0 < one["revenue"] <= names["bound"] for one in summaries)

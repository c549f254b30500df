import dataclasses
import re
from html.parser import HTMLParser

import pandas as pd
import pytest

import fairocp
from fairocp.report import notes, text
from fairocp.results.comparison import as_tables

NAMES = ["<b>", "=1+1", "$x$", "{{ 1 }}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def scenario():
    classes = [
        {"name": name, "demand": 3, "price_sensitivity": 0.01 * i} for i, name in enumerate(NAMES)
    ]
    return fairocp.load_scenario(
        "heavy", {"name": "<i>", "horizon": 2, "offline.effort": 0.01, "classes": classes}
    )


@pytest.fixture(scope="module")
def comparison(scenario):
    return fairocp.compare(scenario, "surge,offline")


def with_offline(comparison, **changes):
    offline = comparison["offline"]
    changed = dataclasses.replace(offline, summary={**offline.summary, **changes})
    return as_tables(fairocp.Comparison(comparison.scenario, {"offline": changed}))


def test_a_comparison_is_one_page_that_stands_alone(comparison, tmp_path):
    page = Page(comparison.save(tmp_path, []) / "report.html")
    assert not page.tags & {"b", "i", "script", "link"}
    assert {*NAMES, "<i>", text.number(comparison["offline"].summary["revenue"], 6)} <= set(
        page.texts
    )
    assert any("of the optimum" in words for words in page.texts)
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 3

    # Before 3.1, pandas' own parser drops a small number's last digits.
    exactly = dict.fromkeys(comparison.table.select_dtypes(float), float)
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="policy", converters=exactly)
    pd.testing.assert_frame_equal(table, comparison.table, rtol=1e-14, atol=0)
    offline = fairocp.load_result(tmp_path / "offline").summary
    assert table["share_of_offline"].tolist() == pytest.approx(
        (table["revenue"] / offline["revenue"]).tolist()
    )
    assert offline["gap"] == pytest.approx(1 - offline["revenue"] / offline["upper_bound"])


def test_a_sweep_page_keeps_names_as_text(scenario, tmp_path):
    with pytest.warns(fairocp.FairocpWarning, match="1 of 2 runs failed"):
        fairocp.sweep(
            scenario, {"classes.<b>.demand": [1, "=<b>"]}, "surge", jobs=1, out=tmp_path, formats=[]
        )
    page = Page(tmp_path / "report.html")
    assert "b" not in page.tags
    assert {*NAMES, "classes.<b>.demand", "=<b>", "1 failed", "1 of 1", "Warnings"} <= set(
        page.texts
    )
    assert not re.search(r'(^|,)"?=', (tmp_path / "sweep.csv").read_text(), re.MULTILINE)


def test_the_gap_and_the_bound_are_rounded_so_that_the_claim_stays_true(comparison):
    note = notes.of_a_comparison(with_offline(comparison, gap=0.01201, upper_bound=1234.561))[0]
    assert (
        note == "offline is within 1.3% of the optimum: no policy that holds the limits earns over "
        "1,234.57."
    )


def test_without_a_bound_nothing_is_claimed(comparison):
    changed = with_offline(
        comparison, gap=None, upper_bound=None, no_bound="why", search={"ended_by": "time_limit"}
    )
    assert notes.of_a_comparison(changed)[:2] == [
        "offline has no upper bound, so its distance from the optimum is unknown (why).",
        "offline is the best found before the time limit.",
    ]
    assert dict(zip(*text.policy_rows(changed), strict=True))["of bound"] == "-"


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0, "0"), (0.012345678, "0.01235"), (1234567.8, "1,234,568"), (1e-9, "1e-09"), (None, "-")],
)
def test_numbers(value, shown):
    assert text.number(value) == shown

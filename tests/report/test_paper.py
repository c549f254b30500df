"""Figures that fit a column, and tables in LaTeX."""

import itertools
import re

import pytest
from cases import overloaded
from matplotlib import pyplot
from matplotlib.text import Text

import fairocp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::fairocp.FairocpWarning")


@pytest.fixture(scope="module")
def comparison():
    yield fairocp.compare(overloaded({"horizon": 2}), ["surge", "robust", "offline"])
    pyplot.close("all")


def assert_legible(figure):
    """No type is under 7 points, and no label leaves the figure or covers another."""
    figure.draw_without_rendering()
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    parts = [*(label for label in labels if label.get_text()), *figure.legends, *figure.axes]
    boxes = [part.get_window_extent() for part in parts]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("size", [(3.5, 3), (7.2, 2)])
def test_the_chosen_panels_fit_the_size(comparison, size):
    figure = comparison.plot(panels=["unfairness", "waiting", "price"], size=size)
    assert tuple(figure.get_size_inches()) == size
    assert [axes.get_ylabel().split()[0] for axes in figure.axes] == [
        "unfairness",
        "demand",
        "price",
    ]
    drawn = figure.axes[0].lines[1].get_ydata()
    assert (drawn == comparison["robust"].trajectory["unfairness"]).all()
    assert_legible(figure)


def test_a_width_alone_fits_every_panel_of_a_run(comparison):
    figure = comparison["robust"].plot(size=3.5)
    assert figure.get_figwidth() == 3.5 and len(figure.axes) == 7
    assert_legible(figure)


def test_a_sweep_fits_a_column():
    grid = {"classes.elastic.price_sensitivity": [0.01, 0.05]}
    sweep = fairocp.sweep(overloaded({"horizon": 1}), grid, ["surge"], jobs=1)
    assert_legible(sweep.plot(panels=["revenue", "max_unfairness"], size=(3.5, 2.5)))
    assert r"classes.elastic.price\_sensitivity & policy & revenue \\" in sweep.to_latex(
        ["revenue"]
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"panels": ["balking"]}, "'balking' is unknown .* arrivals, waiting, price"),
        ({"panels": ["price", "price"]}, "repeated"),
        ({"panels": []}, "panels"),
        ({"size": (3.5, 0)}, "size must be"),
        ({"size": (3.5, float("nan"))}, "size must be"),
        ({"size": "wide"}, "size must be"),
    ],
)
def test_a_bad_panel_or_size_is_refused(comparison, arguments, words):
    with pytest.raises(fairocp.InputError, match=words):
        comparison.plot(**arguments)


def test_a_greek_symbol_in_a_name_becomes_a_formula(comparison):
    named = {"θ=0.2 λ1 Δ ουρά": comparison["surge"]}
    table = fairocp.Comparison(comparison.scenario, named).to_latex(["revenue"])
    assert r"$\theta$=0.2 $\lambda$1 $\Delta$ ουρά &" in table


def test_a_table_has_the_figures_and_escapes_names(comparison):
    named = {r"[a]_&%$#{}~^\<": comparison["surge"], "offline": comparison["offline"]}
    table = fairocp.Comparison(comparison.scenario, named).to_latex(["revenue", "of offline"])
    row, _, _, note = table.splitlines()[4:8]
    name, revenue, share = row.removesuffix(r" \\").split(" & ")
    assert name == (
        r"{[}a]\_\&\%\$\#\{\}\textasciitilde{}\textasciicircum{}\textbackslash{}\textless{}"
    )
    assert float(revenue) == pytest.approx(comparison["surge"].summary["revenue"], rel=1e-5)
    assert share.endswith(r"\%{*}") and "Not covered by offline" in note
    assert not re.search(r"(?<!\\)[%#_]", table) and "time" not in comparison.to_latex()
    with pytest.raises(fairocp.InputError, match="choose from revenue, of offline"):
        comparison.to_latex(["profit"])

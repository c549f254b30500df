import math
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fairocp
from fairocp.control.names import POLICIES
from fairocp.report import curves, style, timelines

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NAMES = ["<b>", "=1+1", "$x", "$x$", "_a", "[red]", r"$\frac$"]


def heavy(changes):
    return fairocp.load_scenario("heavy", {"horizon": 2, **changes})


def classes(names):
    return [
        {"name": name, "demand": 0.3 + 0.1 * i, "price_sensitivity": 0.005 * i}
        for i, name in enumerate(names)
    ]


def drawn(result):
    return timelines.plot_result(
        style.new_figure(shown=False), result.scenario, result.policy, result.trajectory
    )


def panel(figure, label):
    (axes,) = (axes for axes in figure.axes if axes.get_ylabel().startswith(label))
    return axes


def words(figure):
    root = ElementTree.fromstring(style.render(figure, ["plot.svg"])["plot.svg"])
    return {"".join(text.itertext()) for text in root.iter("{http://www.w3.org/2000/svg}text")}


def test_names_stay_text():
    result = fairocp.run(heavy({"name": "$a$ & <b>", "classes": classes(NAMES)}), "robust")
    assert words(drawn(result)) >= {*NAMES, "$a$ & <b>: robust"}


def test_many_long_names_neither_squeeze_the_panels_nor_leave_the_figure():
    names = [f"a class with quite a long name, number {i}" for i in range(12)]
    figure = drawn(fairocp.run(heavy({"classes": classes(names)}), "robust"))
    figure.draw_without_rendering()
    demand, waiting = figure.axes[:2]
    assert demand.get_legend().get_texts()[-1].get_text() == "5 others together"
    assert len(waiting.collections) == 3
    assert demand.get_position().width > 0.35
    assert waiting.get_tightbbox().x0 - demand.get_tightbbox().x1 > 0.15 * figure.dpi
    assert figure.get_tightbbox().x1 <= figure.get_figwidth()


def test_no_demand_no_fairness_limit_and_three_windows():
    nobody = {"classes.elastic.demand": 0, "classes.inelastic.demand": 0}
    figure = drawn(
        fairocp.run(heavy({"horizon": 0.3, "fairness.threshold": math.inf, **nobody}), "surge")
    )
    assert len(panel(figure, "unfairness").lines) == 1
    assert panel(figure, "service queue").lines[-1].get_ydata() == [15, 15]
    assert all(
        axes.get_xlabel() and -0.1 < axes.get_ylim()[0] / axes.get_ylim()[1] < 0
        for axes in figure.axes
    )


def test_policies_that_coincide_all_show():
    looks = style.looks([*POLICIES, "mine"])
    assert len({look["color"] for look in looks.values()}) == 6
    from_below = sorted(looks.values(), key=lambda look: look["zorder"])
    widths = [look["linewidth"] for look in from_below]
    assert widths == sorted(set(widths), reverse=True)


def test_a_thousand_pulses_become_a_mean_a_range_and_a_close_up():
    pulse = np.arange(10_010) % 10 < 2
    scenario = heavy({"horizon": 1001, "initial.queue": 12})
    result = fairocp.replay(scenario, 10.0 * pulse, 0.2 * pulse)
    assert result.summary["pulses"] == 1000
    figure = drawn(result)
    price, queue = panel(figure, "price"), panel(figure, "service queue").lines[0]
    assert price.lines[0].get_ydata()[20:] == pytest.approx(2)
    assert price.dataLim.intervaly.tolist() == [0, 10]
    assert len(queue.get_xdata()) <= timelines.POINTS
    assert queue.get_xydata()[[0, -1]].ravel() == pytest.approx(
        [0, 12, 1001, result.trajectory["queue"].iloc[-1]]
    )
    assert set(panel(figure, "share of").lines[0].get_ydata()) == {0, 1}
    assert "running mean" in figure.get_supxlabel()


def test_among_pulses_the_truth_is_not_smoothed_beside_a_range():
    pulse = np.arange(400) % 5 == 0
    result = fairocp.replay(heavy({"horizon": 40}), 10.0 * pulse, 0.5 * pulse)
    table = result.trajectory
    for name in ("elastic", "inelastic"):
        table[f"least_waiting_{name}"], table[f"most_waiting_{name}"] = (
            0.0,
            table[f"waiting_{name}"] + 1,
        )
    waiting = panel(drawn(result), "demand queues")
    assert waiting.lines[0].get_ydata().tolist() == table["waiting_elastic"].tolist()
    assert len(waiting.collections) == 2
    assert "narrowest in each 10 windows" in waiting.get_title("left")


def test_a_range_goes_through_the_narrowest_real_rows():
    axes = style.new_figure(shown=False).subplots()
    least, most = pd.Series([0, 1, 0, 0, 0, 7, None]), pd.Series([9, 2, 9, 9, 9, 8, None])
    timelines.draw_range(axes, pd.Series(range(7)), least, most, "k", 3)
    assert set(map(tuple, axes.collections[0].get_paths()[0].vertices)) == {
        (1, 1),
        (1, 2),
        (5, 7),
        (5, 8),
    }


def test_plot_gives_a_figure_that_pyplot_can_show():
    pyplot.switch_backend("agg")
    figure = fairocp.compare(heavy({}), "surge,nominal").plot()
    assert pyplot.gcf() is figure
    assert [text.get_text() for text in figure.axes[-1].get_legend().get_texts()] == [
        "surge",
        "nominal",
        "the limit",
    ]
    pyplot.close(figure)


def sweep_figure(values, others=(0,)):
    rows = [
        {"key": value, "other": other, "policy": "surge", "seed": seed, "revenue": 10.0 * at + seed}
        for at, value in enumerate(values)
        for other in others
        for seed in range(3)
    ]
    return curves.plot_sweep(
        style.new_figure(shown=False), pd.DataFrame(rows), ["key", "other"], ["revenue"]
    )


def test_bars_are_students_intervals():
    (axes,) = sweep_figure([2, 1]).axes
    assert axes.lines[0].get_xydata().tolist() == [[1, 11], [2, 1]]
    half = 4.302653 / math.sqrt(3)
    assert axes.collections[0].get_segments()[0][:, 1] == pytest.approx([11 - half, 11 + half])


def test_inf_takes_the_last_place_on_the_axis():
    (axes,) = sweep_figure([math.inf, 0.2, 0.1]).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0.1", "0.2", "inf"]
    assert axes.lines[0].get_ydata().tolist() == [21, 11, 1]


def test_long_values_are_numbered_and_text_stays_text():
    found = words(sweep_figure(["$x$", "[[0, 1], [$5, 9$]]"]))
    assert found >= {"$x$", "#2"}
    assert any("#2 is [[0, 1], [$5, 9$]]." in line for line in found)


def test_a_second_key_gets_a_row_for_each_value_up_to_a_limit():
    figure = sweep_figure([0, 1], others=range(10))
    assert [axes.get_title("left") for axes in figure.axes] == [
        f"other = {other}" for other in range(8)
    ]
    assert "first 8 of 10" in " ".join(figure.get_supxlabel().split())

import numpy as np
import pytest

from fairocp.backends.highs import LinearProgram
from fairocp.backends.linear import LinearModel

POINT = np.array([3.0, -1.0, 4.0, 1.5, 9.0])


@pytest.fixture
def x():
    return LinearModel().variables(len(POINT), -10.0, 10.0)


def test_terms_follow_the_arithmetic_of_arrays(x):
    weights = np.arange(5.0)
    terms = 2 - weights * (x + 1) - x[::-1] * 0.5
    assert terms.at(POINT) == pytest.approx(2 - weights * (POINT + 1) - POINT[::-1] * 0.5)


@pytest.mark.parametrize(
    ("by", "expected"), [(0, [4, 0, 5, 2.5, 10]), (2, [7, 7, 4, 0, 5]), (6, [7] * 5)]
)
def test_a_delay_fills_in_what_came_before(x, by, expected):
    assert (x + 1).delayed(by, before=7.0).at(POINT) == pytest.approx(expected)


@pytest.mark.parametrize(("span", "expected"), [(2, [4, 7.5, 10]), (5, [21.5]), (8, [21.5])])
def test_the_last_sum_may_be_short(x, span, expected):
    assert (x + 1).in_sums_of(span).at(POINT) == pytest.approx(expected)


def test_a_model_has_the_maximum_that_its_rows_allow():
    model = LinearModel()
    bought, stock = model.variables(3, 0.0, 5.0), model.variables(3, 0.0, 9.0)
    model.equal(stock - stock.delayed(before=1.0), bought - 2.0)
    model.at_most(stock, 3.0)
    model.at_least(bought[2:], 0.5)
    form = model.maximising(10 - np.array([1.0, 2.0, 4.0]) * bought)
    # Fill the store while it is cheap, and then buy no more than is needed: 4, 0.5 and 0.5.
    assert LinearProgram(form).solve(lambda: False).bound == pytest.approx(30 - 7, abs=1e-3)

from concurrent.futures import Future

import pytest
from cases import overloaded

import fairocp
from fairocp.results.folder import Drawings
from fairocp.runs import workers


@pytest.mark.slow
def test_a_helper_draws_the_same_plot_and_may_fail():
    result = fairocp.run(overloaded({"horizon": 1}), "surge")

    def broken(*_):
        (future := Future()).set_exception(MemoryError())
        return future

    drawn = []
    with workers.helper(Drawings.warm_up, jobs=2) as helper:
        for submit in (helper, broken):
            drawings = Drawings([], submit)
            drawings.begin(result)
            drawn.append(drawings.of(result))
    assert drawn[0] == drawn[1] and drawn[0]["page.png"].startswith(b"\x89PNG")

import inspect
import re

import pytest
from cases import overloaded

import fairocp


def test_every_public_name_resolves_and_is_documented():
    assert len(fairocp.__all__) > 20
    assert all(getattr(fairocp, name).__doc__ for name in fairocp.__all__)
    assert not hasattr(fairocp, "no_such_name")


def test_a_replay_of_a_run_gives_its_figures():
    run = fairocp.run(scenario := overloaded({"noise": 0.2}), "surge")
    again = fairocp.replay(scenario, run.trajectory["price"][:-1], run.trajectory["admission"][:-1])
    figures = run.trajectory.columns.drop("status")  # Only a controller counts for itself.
    assert again.trajectory[figures].equals(run.trajectory[figures])


@pytest.mark.parametrize(
    ("prices", "words"),
    [
        ([1], "must hold 2 numbers"),
        ([1, 11], r"prices\[1\] is 11"),
        ([float("nan"), 1], r"prices\[0\] is nan"),
        ("ab", "numbers"),
    ],
)
def test_a_bad_schedule_is_refused(prices, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.replay(overloaded({"horizon": 0.4}), prices, [0, 0])


def test_offline_refuses_a_size_beyond_its_limit_before_any_policy_runs():
    with pytest.raises(fairocp.InputError, match="over the limit of 200,000 for offline"):
        fairocp.compare(fairocp.load_scenario("heavy", {"horizon": 20_000}), ["nominal", "offline"])


def test_a_bad_solver_option_is_refused_even_if_no_step_needs_ipopt():
    with pytest.raises(fairocp.InputError, match="no_such_option"):
        fairocp.run(overloaded(), "nominal", solver_options={"no_such_option": 1})


def public_functions():
    for name in fairocp.__all__:
        found = getattr(fairocp, name)
        if inspect.isfunction(found):
            yield found
        elif not issubclass(found, Exception):
            members = (one for key, one in vars(found).items() if not key.startswith("_"))
            yield from filter(inspect.isfunction, members)


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda one: one.__qualname__)
def test_a_public_function_documents_its_parameters_and_its_result(function):
    signature, text = inspect.signature(function), inspect.getdoc(function)
    listed = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?$", text, re.MULTILINE)
    documented = {name for line in listed for name in line.split(", ")}
    assert set(signature.parameters) - {"self"} <= documented
    assert "Returns" in documented or signature.return_annotation is None

import subprocess
import sys
from pathlib import Path

import pytest

from fairocp.backends.ipopt import check_route
from fairocp.backends.names import Route, read_options
from fairocp.errors import InputError

PROFILE = """# A comment
tol 1e-8  # and another

\tmax_iter   200
mu_init 1.5D-2#Fortran's exponent
mu_strategy adaptive
output_file "my log #1.txt"
"""


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_profile_is_read_with_its_types(tmp_path, encoding, newline):
    (tmp_path / "a.opt").write_text(PROFILE, encoding=encoding, newline=newline)
    options = read_options(str(tmp_path / "a.opt"))
    assert list(options) == ["tol", "max_iter", "mu_init", "mu_strategy", "output_file"]
    assert repr(list(options.values())) == "[1e-08, 200, 0.015, 'adaptive', 'my log #1.txt']"


@pytest.mark.parametrize(
    "line", ["tol", "tol # 1", "tol = 1", "tol=1", "tol 1 2", 'output_file "a', "max_iter 6"]
)
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "a.opt").write_text(f"max_iter 5\n\n{line}\n")
    with pytest.raises(
        InputError, match=r"a\.opt, line 3: (expected `name value`|max_iter is set twice)[^\n]*$"
    ):
        read_options(tmp_path / "a.opt")


def test_a_missing_profile_is_named(tmp_path):
    with pytest.raises(InputError, match=r"a\.opt: "):
        read_options(tmp_path / "a.opt")


@pytest.mark.parametrize("name", ["quick", "precise", "hsl"])
def test_the_shipped_profiles_suit_every_route(route, name):
    options = dict(read_options(Path(__file__).parents[2] / "solvers" / f"{name}.opt"))
    assert options.pop("linear_solver", "ma57") == "ma57"  # Few builds have it.
    assert options
    check_route(Route(route.name, options))


def test_an_unknown_route_lists_the_choices():
    with pytest.raises(InputError, match="'gurobi'; choose from auto, casadi, ipopt, cyipopt"):
        Route("gurobi")


def test_names_import_no_solver():
    script = (
        "import sys, fairocp.backends.names; "
        "print({'casadi', 'pyomo', 'highspy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"

"""All of our own Ipopt options. A user's options outrank them, and a build may lack any of them."""

from fairocp.backends.names import Options

ALWAYS: Options = {
    # MUMPS's scaling by matching can make a long chain of states look singular.
    "mumps_permuting_scaling": 0,
}
"""For every solve, on every route."""

IN_PROCESS: Options = {
    "print_level": 0,
    # No banner.
    "sb": "yes",
    # Otherwise Ipopt reads any `ipopt.opt` in the working folder, and lets it outrank all else.
    "option_file_name": "",
}
"""For Ipopt as a library, which shares our output and our working folder. Every build has these."""

WITH_A_LOG: Options = {"print_level": 5, "sb": "no"}
"""Ipopt's usual output, for a user who asks to see it."""

SCALED_BY_SUFFIX: Options = {"nlp_scaling_method": "user-scaling"}
"""For an executable, which otherwise ignores the model's `scaling_factor`."""

FROM_A_GOOD_START: Options = {
    # A small barrier and small pushes keep Ipopt near the start, where its defaults would lose it.
    "mu_init": 1e-3,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    # Start the multipliers at zero, in place of a least-squares estimate.
    "constr_mult_init_max": 0,
    # Collocation is less accurate than this, and every answer is replayed.
    "tol": 1e-6,
    # Ipopt's default, stated so that a larger budget of iterations cannot raise it.
    "max_iter": 3000,
    # The default asks for ten times more working space, and Ipopt adds to it when it runs out.
    "mumps_mem_percent": 100,
    # QAMD is quicker here than MUMPS's own choice of ordering, and takes dense rows.
    "mumps_pivot_order": 6,
}
"""For a large collocation model."""

NEAR_AN_OPTIMUM: Options = {
    **FROM_A_GOOD_START,
    # A third fewer iterations from a schedule that gradient steps have already settled.
    "mu_init": 1e-5,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
}

ROUGHLY: Options = {**FROM_A_GOOD_START, "tol": 1e-3}
"""For a plan that will soon be replaced."""

PRECISELY: Options = {
    # Well within the tolerance of 1e-6 by which the limits are judged.
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "bound_relax_factor": 1e-10,
    # Such a model needs a few dozen, so a solve that takes more is lost.
    "max_iter": 200,
}
"""For a small model whose answer is applied as it stands."""

FOR_SCORING: Options = {
    **PRECISELY,
    # An objective is summed over thousands of rows, each of which ends this close to its bound.
    "tol": 1e-10,
    "mu_strategy": "adaptive",
    # A user's variables come with no scale and no first guess.
    "max_iter": 500,
    "mumps_pivot_order": 6,
}
"""For a nearly linear model whose answer is reported."""

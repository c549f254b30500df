"""Our own Ipopt options, for each kind of solve. A user's options outrank them."""

from fairocp.backends.names import Options

FROM_A_GOOD_START: Options = {
    # A small barrier and small pushes keep Ipopt near the start, where its defaults would lose it.
    "mu_init": 1e-3,
    "tol": 1e-6,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "constr_mult_init_max": 0,
    "max_iter": 3000,
    "mumps_mem_percent": 100,
    # MUMPS's scaling by matching can make a long chain of states look singular.
    "mumps_permuting_scaling": 0,
    # QAMD is quicker here than MUMPS's own choice of ordering, and takes dense rows.
    "mumps_pivot_order": 6,
}
"""For a large collocation model."""

ROUGHLY: Options = {**FROM_A_GOOD_START, "tol": 1e-3}
"""For a plan that will soon be replaced."""

PRECISELY: Options = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "bound_relax_factor": 1e-10,
    "max_iter": 200,
}
"""For a small model whose answer is applied as it stands."""

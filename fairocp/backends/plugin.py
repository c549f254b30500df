"""The bundled Ipopt under a name in Pyomo's `SolverFactory`. Importing this loads no solver."""

from fairocp.backends.names import PLUGIN


def register_solver() -> None:
    """Make ``pyo.SolverFactory("fairocp_ipopt")`` the Ipopt that comes with fairocp.

    It is then a normal Pyomo solver for any continuous model, with the usual ``options``,
    ``solve(model, tee=..., options=...)``, results object and suffixes, so Pyomo's own tools can
    use it. It needs no executable. Calling this again is harmless.

    See Also
    --------
    bind_solver : Compiles a model once, which is faster for many solves of the same model.

    Notes
    -----
    The solver's ``solve`` raises `InputError` for an option that Ipopt refuses, and for a model
    that it cannot take, such as one with integer variables.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import fairocp
    >>> fairocp.register_solver()
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var()
    >>> model.cost = pyo.Objective(expr=(model.x - 3) ** 2)
    >>> results = pyo.SolverFactory("fairocp_ipopt").solve(model)
    >>> pyo.check_optimal_termination(results), round(model.x.value, 6)
    (True, 3.0)
    """
    from pyomo.environ import SolverFactory

    from fairocp.backends.pyomo_solver import BundledIpopt

    SolverFactory.register(PLUGIN, doc="The Ipopt that comes with fairocp")(BundledIpopt)

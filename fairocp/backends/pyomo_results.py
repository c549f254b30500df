"""An in-process solve as Pyomo's `SolverResults`, in the terms that the executable would give."""

from collections.abc import Collection
from typing import NamedTuple

from pyomo.core import Block, SymbolMap
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from fairocp.backends.in_process import Iterate
from fairocp.backends.program import Program
from fairocp.backends.solver import Outcome


class _Verdict(NamedTuple):
    status: SolverStatus
    condition: TerminationCondition
    solution: SolutionStatus | None = None
    """None if the last point is not worth returning."""


_WARNING = SolverStatus.warning
_OUT_OF_TIME = _Verdict(_WARNING, TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit)
_BY_STATUS = {
    "converged": _Verdict(SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    "infeasible": _Verdict(_WARNING, TerminationCondition.infeasible, SolutionStatus.infeasible),
    "stopped": _OUT_OF_TIME,
    "failed": _Verdict(SolverStatus.error, TerminationCondition.internalSolverError),
}
_BY_MESSAGE = {
    "Maximum_Iterations_Exceeded": _OUT_OF_TIME._replace(
        condition=TerminationCondition.maxIterations
    ),
    "Diverging_Iterates": _Verdict(_WARNING, TerminationCondition.unbounded),
    "Not_Enough_Degrees_Of_Freedom": _Verdict(_WARNING, TerminationCondition.other),
}


def solutions_of(block: Block) -> ModelSolutions:
    """What loads results into a block. A plain Block is given one, as Pyomo's own solvers do."""
    if not hasattr(block, "solutions"):
        block.solutions = ModelSolutions(block)
    return block.solutions


def results_of(
    program: Program, outcome: Outcome, last: Iterate | None, suffixes: Collection[str]
) -> SolverResults:
    """Results that `model.solutions.load_from` can load, with the `suffixes` that are asked for."""
    verdict = _BY_MESSAGE.get(outcome.message, _BY_STATUS[outcome.status])
    results = SolverResults()
    results.solver.status = verdict.status
    results.solver.termination_condition = verdict.condition
    results.solver.message = outcome.message
    results.solver.iterations = outcome.iterations
    results.problem.name = program.model.name
    results.problem.number_of_variables = len(program.variables)
    results.problem.number_of_constraints = len(program.constraints)
    results.problem.number_of_objectives = int(program.objective is not None)
    if program.objective is not None:
        results.problem.sense = program.objective.sense

    results._smap = symbols = SymbolMap()
    results._smap_id = None
    if verdict.solution is not None and last is not None:
        solution = results.solution.add()
        solution.status = verdict.solution
        solution.message = outcome.message
        _add_variables(solution, symbols, program, last, suffixes)
        if "dual" in suffixes:
            duals = program.duals(last.multipliers).tolist()
            for at, (constraint, dual) in enumerate(zip(program.constraints, duals, strict=True)):
                symbols.addSymbol(constraint, f"c{at}")
                solution.constraint[f"c{at}"] = {"Dual": dual}
    return results


def _add_variables(
    solution: Solution,
    symbols: SymbolMap,
    program: Program,
    last: Iterate,
    suffixes: Collection[str],
) -> None:
    """Each value, and d objective / d bound for each bound that the variable has."""
    values = (last.x / program.x_scale).tolist()
    slopes = (-last.bound_multipliers * program.x_scale / program.f_scale).tolist()
    for at, variable in enumerate(program.variables):
        entry = {"Value": values[at]}
        at_upper = last.bound_multipliers[at] > 0
        if "ipopt_zL_out" in suffixes and variable.has_lb():
            entry["ipopt_zL_out"] = 0.0 if at_upper else slopes[at]
        if "ipopt_zU_out" in suffixes and variable.has_ub():
            entry["ipopt_zU_out"] = slopes[at] if at_upper else 0.0
        symbols.addSymbol(variable, f"v{at}")
        solution.variable[f"v{at}"] = entry

"""Problem 2: the best controls for one window, with each class in view."""

from fairocp.backends.names import Route
from fairocp.blocks.demand import class_dropouts
from fairocp.problems.window import WindowProblem
from fairocp.scenario.system import System


class NominalProblem(WindowProblem):
    """Its demand queues are the classes themselves."""

    def __init__(self, system: System, route: Route) -> None:
        counted = dict.fromkeys(range(len(system.classes)), 1.0)
        super().__init__(system, route, lambda _: class_dropouts(system), system.support, counted)

"""The relaxation, with each corner's share of a window as a variable."""

from fairocp.arrays import Array
from fairocp.backends.linear import Terms, total
from fairocp.bound.population import least_population
from fairocp.bound.reach import reach
from fairocp.bound.relaxation import CORNERS, Corner, Relaxation
from fairocp.model.system import Case

PULSING, SHEDDING, FREE_ENTRY = Corner(1, 1), Corner(1, 0), Corner(0, 1)


class WithShares(Relaxation):
    """`share[corner]` is a corner's share of a window's exposure, in every class."""

    def __init__(self, case: Case) -> None:
        super().__init__(case, reach(case, least_population(case)))
        self.share = {corner: self.variables(0.0, 1.0) for corner in CORNERS}
        self.model.equal(total(self.share.values()), 1.0)
        self.priced = self.share[SHEDDING] + self.share[PULSING]
        """s: how far the price is up its range."""
        self.paying = self.admissions * self.exposure_at(PULSING)
        """s times the users admitted."""

    def priced_exposure(self, weights: Array | None = None) -> Terms:
        """s times the weighted exposure."""
        return self.exposure_at(SHEDDING, weights) + self.exposure_at(PULSING, weights)

"""The guard for whole users as a plain filter: of what the account can pay for, the nearest."""

from collections.abc import Iterator

import numpy as np

from fairocp.control.step import Proposal, Step
from fairocp.control.whole.guard import WholeGuard
from fairocp.model.controls import Controls

PRICES_TRIED, REFINEMENTS = 11, 3
"""So the highest affordable price is found to a thousandth of the range."""


class NearestWholeGuard(WholeGuard):
    """Any holding back is charged like a shut gate, so the gate is as proposed, or else open."""

    def decide(self, step: Step, proposal: Proposal | None) -> tuple[Controls, int | None]:
        assert proposal is not None
        system, charges = self._system, self._charges
        wanted = Controls(proposal.price, proposal.admission)
        found: dict[Proposal | None, Controls] = {}
        for low, high in self._by_rank(step):
            in_range = min(max(wanted.price, low), high)
            for gate in (proposal, None):
                self._set_gate(step, gate)
                at_best = system.distance(Controls(in_range, charges.admission), wanted)
                if any(system.distance(one, wanted) <= at_best for one in found.values()):
                    break
                if (price := self._nearest_price(wanted.price, low, high)) is not None:
                    found[gate] = Controls(price, charges.admission)
            if found:
                break
        gate, chosen = min(found.items(), key=lambda item: system.distance(item[1], wanted))
        quota = self._set_gate(step, gate)
        charges.pay_for(chosen.price)
        self._mark(step, chosen)
        return chosen, quota

    def _by_rank(self, step: Step) -> Iterator[tuple[float, float]]:
        """Ranges of the price. The last has the lowest, which is free with an open gate."""
        if (held := step.held_price) is not None:
            yield held, held
            yield self._lowest_price, max(held, self._lowest_price)
        else:
            yield step.smooth.low.price, step.smooth.high.price
            yield self._lowest_price, step.smooth.high.price

    def _set_gate(self, step: Step, gate: Proposal | None) -> int | None:
        """Returns the quota to post."""
        charges, room_gate = self._charges, self._system.room_gate
        charges.open_gate()
        if gate is not None:
            _, admission = step.smooth.clip(Controls(gate.price, gate.admission))
            if gate.quota is not None and room_gate:
                charges.hold_back(admission, gate.quota, rationed=True)
                return int(gate.quota)
            charges.hold_back(admission, charges.quota if gate.quota is None else gate.quota)
        return None if room_gate else charges.quota

    def _nearest_price(self, wanted: float, low: float, high: float) -> float | None:
        """Of those in the range that the account can pay for."""
        charges, rounding = self._charges, self._step.price_rounding
        if (levels := self._system.posting.levels) and not low == high == self._step.held_price:
            in_reach = [one for one in levels if low - rounding <= one <= high + rounding]
            in_reach.sort(key=lambda level: abs(level - wanted))
            return next((one for one in in_reach if charges.pay_for(one, keep=True)), None)
        high = min(max(wanted, low), high)
        if charges.pay_for(high, keep=True):
            return high
        if low == high or not charges.pay_for(low, keep=True):
            return None
        for _ in range(REFINEMENTS):
            prices = np.linspace(low, high, PRICES_TRIED)
            affordable = charges.of(prices[1:-1]) <= self._account.available
            last = int(np.append(affordable, False).argmin())
            low, high = prices[last : last + 2].tolist()
        return low

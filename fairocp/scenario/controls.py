"""A price with an admission rate, and ranges of both."""

from typing import NamedTuple

from fairocp.arrays import Array

Schedule = tuple[Array, Array]
"""The price and the admission rate of each window."""


class Controls(NamedTuple):
    """The price p and the admission rate α."""

    price: float
    admission: float


class ControlRange(NamedTuple):
    """The lowest and the highest that each control may be."""

    low: Controls
    high: Controls

    def clip(self, controls: Controls) -> Controls:
        return Controls(
            min(max(controls.price, self.low.price), self.high.price),
            min(max(controls.admission, self.low.admission), self.high.admission),
        )

    def at_price(self, price: float) -> "ControlRange":
        return self.at_prices(price, price)

    def at_prices(self, lowest: float, highest: float) -> "ControlRange":
        return ControlRange(self.low._replace(price=lowest), self.high._replace(price=highest))

"""A price with an admission rate, and ranges of both."""

from typing import NamedTuple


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

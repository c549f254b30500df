"""A price that rises and then falls with the backlog, guarded, and swept against the optimum.

It writes `hump.pdf`, one column wide, and `hump.tex` into the working folder.
"""

import math
from pathlib import Path

import fairocp


class Hump:
    """Each waiting user can be driven away, so a long backlog needs a lower price."""

    name = "hump"

    def __init__(self, scenario: fairocp.Scenario) -> None:
        self.top_price = scenario.parameters["gain"] * scenario.control.price_max
        self.top_backlog = scenario.parameters["top_backlog"]
        self.admission = scenario.control.admission_max

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        crowding = seen.waiting / self.top_backlog
        price = self.top_price * crowding * math.exp(1 - crowding)
        return fairocp.Decision(price, self.admission)  # The guard keeps both in bounds.


if __name__ == "__main__":
    sweep = fairocp.sweep(
        "heavy",
        {"parameters.gain": [0.25, 0.5, 1.0, 2.0, 3.0]},
        [fairocp.guarded(Hump), "robust", "offline"],
        overrides={"horizon": 30, "parameters.top_backlog": 40, "offline.effort": 0.1},
        jobs=1,
    )
    sweep.plot(panels=["share_of_offline", "paid_price"], size=3.5).savefig("hump.pdf")
    table = sweep.to_latex(["revenue", "of offline", "limits held"])
    Path("hump.tex").write_text(table, encoding="utf-8")
    print(table)

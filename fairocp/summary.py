"""The keys of a run's summary. To users it is a plain dict; docs/results.md gives each meaning.

Policies fill in their own findings and reports print them, so the definition lies under both.
"""

from typing import NotRequired, TypedDict

WINDOW_EXTENSION = "for each window, "
"""In a scenario's `extension`, this stands before the name of an `extend_window`."""

FORMAT_VERSION = 2
"""Of scenario files and result folders."""


class CollocationError(TypedDict):
    """How far a model is from the replay of its controls."""

    revenue: float
    """Relative to the replay's."""
    queue: float
    """As a share of the capacity."""
    unfairness: float


class SolveRecord(TypedDict):
    """One solve by Ipopt."""

    status: str
    message: str
    iterations: int | None
    seconds: float
    elements_per_window: int
    collocation_error: CollocationError | None
    revenue_before_repair: float | None
    revenue: NotRequired[float]
    limits_broken: NotRequired[list[str]]


class StartRecord(TypedDict):
    """One start of the search, and each solve from it."""

    start: str
    revenue: float
    limits_broken: list[str]
    ipopt: list[SolveRecord]


class SearchRecord(TypedDict):
    ended_by: str
    best_start: str
    tried: int
    starts: list[StartRecord]


class ShadowPrices(TypedDict):
    capacity: float
    fairness: float
    source: str


class TariffRow(TypedDict):
    start: float
    end: float
    price: float


class AsPrinted(TypedDict):
    """A tariff with no guard, over many runs. The last two allow for the errors in `[tariff]`."""

    objective: float
    share_over_threshold: float
    objective_range: NotRequired[list[float]]
    highest_share: NotRequired[float]


class Findings(TypedDict, total=False):
    """What an optimiser adds to the figures of its run."""

    upper_bound: float | None
    gap: float | None
    no_bound: str
    loose_bound: str
    tight_bound: bool
    gap_advice: str
    shadow_prices: ShadowPrices | None
    search: SearchRecord
    tariff: list[TariffRow]
    collocation_error: CollocationError
    reference: str
    as_printed: AsPrinted


class ClassFigures(TypedDict):
    """What became of one class's users."""

    users: float
    served_share: float | None
    dropped_share: float | None
    waiting_share: float | None
    mean_wait: float | None
    balked_share: float | None


class Figures(TypedDict):
    """What is read off the plant."""

    revenue: float
    max_queue: float
    max_unfairness: float
    limits_held: bool
    limits_broken: list[str]
    mean_price: float
    paid_price: float | None
    late_price: float
    pulses: int
    fallback_steps: int
    rate_limit_steps: int
    steps: dict[str, int]
    classes: dict[str, ClassFigures]
    objective: float | None
    mean_wait: float | None
    price_changes: int
    share_over_threshold: float


class Scores(TypedDict, total=False):
    """How a run fares in a user's own model."""

    maximised: bool
    constraints_held: bool
    constraints_broken: list[str]
    extension: str


class SolverRecord(TypedDict):
    name: str
    options: dict[str, str | int | float]


class Summary(Figures, Findings, Scores):
    """All of `summary.json`."""

    format_version: int
    policy: str
    seconds: float
    warnings: list[str]
    solver: SolverRecord
    versions: dict[str, str]
    seen_price: NotRequired[float | None]
    rules_broken: NotRequired[list[str]]
    bound_assumes: NotRequired[list[str]]
    left_waiting: NotRequired[float]
    depends_on_horizon: NotRequired[bool]

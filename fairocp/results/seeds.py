"""What a comparison keeps of its runs on many seeds."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from fairocp.report.bands import band, sample
from fairocp.results.result import Result
from fairocp.summary import Summary


@dataclass(frozen=True, eq=False)
class Seeds:
    """Each policy's summaries by seed, and the band of its trajectories."""

    summaries: dict[str, dict[int, Summary]] = field(repr=False)
    bands: dict[str, pd.DataFrame] = field(repr=False)


class Tally:
    """Takes in runs in any order, and keeps only a sample of each trajectory."""

    def __init__(self) -> None:
        self._summaries: dict[str, dict[int, Summary]] = {}
        self._samples: dict[str, dict[int, pd.DataFrame]] = {}

    def add(self, results: Mapping[str, Result]) -> None:
        for name, result in results.items():
            seed = result.scenario.seed
            self._summaries.setdefault(name, {})[seed] = result.summary
            self._samples.setdefault(name, {})[seed] = sample(result.scenario, result.trajectory)

    def warnings(self, policies: Iterable[str], but: Collection[str]) -> Iterator[str]:
        """Each policy's first, with the number of seeds that had any."""
        for name in policies:
            by_seed = {
                seed: own
                for seed, summary in sorted(self._summaries[name].items())
                if (own := [line for line in summary["warnings"] if line not in but])
            }
            if by_seed:
                seed, (line, *_) = next(iter(by_seed.items()))
                yield f"seed {seed}: {line} ({len(by_seed):,} of the seeds have warnings)"

    def of(self, policies: Collection[str]) -> Seeds:
        return Seeds(
            {name: dict(sorted(self._summaries[name].items())) for name in policies},
            {
                name: band([one for _, one in sorted(self._samples[name].items())])
                for name in policies
            },
        )

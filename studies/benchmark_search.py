"""`offline` on a fixed set of scenarios: revenue, bound, gap, processor time and memory.

--bikeshare FILE adds that scenario, which needs its data. --against REVISION also measures that
revision of this repository, case by case. --repeats N gives the medians of N runs. Unix only.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from common import start

STUDIES = Path(__file__).resolve().parent
RATE_LIMITS = {"control.price_rate_limit": 1.0, "control.admission_rate_limit": 0.5}
CASES: dict[str, tuple[str, dict[str, float]]] = {
    **{name: (name, {"noise": 0}) for name in ("light", "heavy", "dynamic", "three-class")},
    "heavy, theta 0.1": ("heavy", {"noise": 0, "fairness.threshold": 0.1}),
    "heavy, theta 0.2": ("heavy", {"noise": 0, "fairness.threshold": 0.2}),
    "heavy, rate limits": ("heavy", {"noise": 0, **RATE_LIMITS}),
    "heavy, horizon 1000": ("heavy", {"noise": 0, "horizon": 1000}),
    **{path.stem: (str(path), {}) for path in sorted(STUDIES.glob("overloaded/*.toml"))},
}
ONE_RUN = """
import json, resource, sys, time
import fairocp

scenario = fairocp.load_scenario(*json.loads(sys.argv[1]))
began = time.process_time()
summary = fairocp.run(scenario, "offline", progress=False).summary
seconds = time.process_time() - began
megabyte = 2 ** (20 if sys.platform == "darwin" else 10)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / megabyte
print(json.dumps([summary["revenue"], summary["upper_bound"], 100 * summary["gap"], seconds, peak]))
"""
COLUMNS = "revenue", "bound", "gap %", "processor s", "peak MB"


def measure(source: Path, scenario: str, settings: dict[str, float]) -> dict[str, float]:
    """In a fresh process, with the package that is in `source`."""
    done = subprocess.run(
        [sys.executable, "-c", ONE_RUN, json.dumps([scenario, settings])],
        cwd=source,
        env={**os.environ, "PYTHONPATH": str(source)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return dict(zip(COLUMNS, json.loads(done.stdout), strict=True))


def unpack(revision: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", revision], cwd=STUDIES.parent)
    subprocess.run(["tar", "-x", "-C", str(folder)], input=archive, check=True)
    return folder


def main() -> None:
    flags: dict[str, dict[str, Any]] = {
        "--bikeshare": {"type": Path},
        "--against": {},
        "--effort": {"type": float, "default": 1.0},
        "--repeats": {"type": int, "default": 1},
        "--only": {"nargs": "*", "metavar": "NAME"},
    }
    study = start(__file__, __doc__, flags)
    options, cases = study.options, dict(CASES)
    if options.bikeshare:
        cases["bikeshare"] = str(options.bikeshare.resolve()), {}
    if study.quick:
        cases = {"heavy": ("heavy", {"horizon": 0.5})}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        sources = {"this": STUDIES.parent}
        if options.against:
            sources[options.against] = unpack(options.against, Path(folder))
        for name in list(options.only or cases) * options.repeats:
            scenario, settings = cases[name]
            for version, source in sources.items():
                figures = measure(source, scenario, {**settings, "offline.effort": options.effort})
                rows.append({"scenario": name, "version": version, **figures})
    runs = pd.DataFrame(rows).groupby(["scenario", "version"], sort=False, as_index=False)
    study.report(runs.median(), "benchmark_search")


if __name__ == "__main__":
    main()

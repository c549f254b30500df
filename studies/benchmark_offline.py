"""The whole of `fairocp compare`: each policy's revenue, the time and the memory.

Give it further scenario files to add them. Unix only.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
from common import Study, start

import fairocp

CLASSES = "classes.elastic.demand", "classes.inelastic.demand"
SIZES = "service.max_rate", "service.critical_queue", "service.capacity", *CLASSES
CASES: dict[str, tuple[str, dict[str, float]]] = {
    **{name: (name, {}) for name in ("light", "heavy", "dynamic", "three-class")},
    "heavy x 1e6": ("heavy", dict(zip(SIZES, (6e6, 5e6, 15e6, 7e6, 4e6), strict=True))),
    "theta 0.2, K (4, 1)": (
        "heavy",
        {"fairness.threshold": 0.2, **dict(zip(CLASSES, (4, 1), strict=True))},
    ),
}


def measure(study: Study, name: str, scenario: str, settings: dict[str, float]) -> dict[str, Any]:
    out = study.out / name
    small = {"horizon": 0.5, "lookahead.horizon": 0.5} if study.quick else {}
    flags = [f"--set={key}={value}" for key, value in {"noise": 0, **settings, **small}.items()]
    flags += ["--policies=robust,lookahead,offline"] * study.quick
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fairocp", "compare", scenario, f"--out={out}", *flags],
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - began, status
    if status:
        raise SystemExit(f"fairocp compare failed on {name}")
    offline = fairocp.load_result(out / "offline").summary
    table = pd.read_csv(out / "comparison.csv", index_col="policy")
    return {
        "scenario": name,
        **table["revenue"],
        "bound": offline["upper_bound"],
        "gap %": 100 * offline["gap"],
        "limits held": table["limits_held"].drop("surge", errors="ignore").all(),
        "offline s": offline["seconds"],
        "compare s": seconds,
        "peak MB": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    }


def main() -> None:
    study = start(__file__, __doc__, {"scenarios": {"nargs": "*"}})
    cases = {"heavy": CASES["heavy"]} if study.quick else CASES
    cases = {**cases, **{Path(path).stem: (path, {}) for path in study.options.scenarios}}
    study.report(
        pd.DataFrame([measure(study, name, *case) for name, case in cases.items()]),
        "benchmark_offline",
    )


if __name__ == "__main__":
    main()

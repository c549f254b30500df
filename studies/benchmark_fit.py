"""The time and the memory of `fairocp fit` on a million rows, with labels and without."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import start

SECONDS, MEGABYTES = 30, 2000
"""The targets."""
WRITER = """
import sys, fairocp
fairocp.example_log(int(sys.argv[1])).to_csv(sys.argv[2], index=False)
"""
"""It runs apart, since a child's peak memory starts from its parent's."""


def main() -> None:
    study, rows = start(__file__, __doc__), []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        subprocess.run(
            [sys.executable, "-c", WRITER, str(2 if study.quick else 900), log], check=True
        )
        with log.open() as lines:
            users = sum(1 for _ in lines) - 1
        for labels in ("class",) if study.quick else ("class", "none"):
            command = [sys.executable, "-m", "fairocp", "fit", log, "--out", folder]
            child = subprocess.Popen(
                [*command, f"--set=log.class={labels}"], stdout=subprocess.DEVNULL
            )
            _, status, used = os.wait4(child.pid, 0)
            if status:
                raise SystemExit("The fit failed.")
            megabytes = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
            rows.append([users, labels != "none", used.ru_utime + used.ru_stime, megabytes])
    table = pd.DataFrame(rows, columns=["rows", "labelled", "seconds", "megabytes"])
    table["met"] = (table["seconds"] < SECONDS) & (table["megabytes"] < MEGABYTES)
    study.report(table, "benchmark_fit")


if __name__ == "__main__":
    main()

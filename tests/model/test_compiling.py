"""The cache of compiled kernels, in a small package that is edited between runs."""

import os
import subprocess
import sys

import pytest

LAYOUT = """
from typing import NamedTuple
from fairocp.model.compiling import compiled
from constants import SCALE

class Pair(NamedTuple):
    first: float
    second: float

@compiled
def scaled(number):
    return SCALE * number
"""
KERNEL = """
from fairocp.model.compiling import compiled
from layout import Pair, scaled

@compiled
def difference(pair):
    return scaled(pair.first - pair.second)

print(difference(Pair(first=5.0, second=2.0)), sum(difference.stats.cache_hits.values()))
"""


@pytest.fixture
def run(tmp_path):
    for name, text in {"constants": "SCALE = 1.0", "layout": LAYOUT, "kernel": KERNEL}.items():
        (tmp_path / f"{name}.py").write_text(text)

    def answer_and_hits(before=""):
        done = subprocess.run(
            [sys.executable, "-B", "-c", f"{before}\nimport kernel"],
            cwd=tmp_path,
            env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
        )
        assert not done.stderr
        return tuple(map(float, done.stdout.split()))

    return answer_and_hits


def test_a_change_in_another_file_is_compiled_in(run, tmp_path):
    assert run() == (3, 0)
    swapped = LAYOUT.replace("first: float\n    second", "second: float\n    first")
    (tmp_path / "layout.py").write_text(swapped)
    assert run() == (3, 0)
    (tmp_path / "constants.py").write_text("SCALE = 2.0")
    assert run() == (6, 0)


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_mended(run, tmp_path):
    run()
    for ending in ("nbi", "nbc"):
        for path in tmp_path.rglob(f"*.{ending}"):
            path.write_bytes(b"")
        assert run() == (3, 0)
    assert run() == (3, 1)


def test_a_full_disk_does_not_end_the_run(run):
    pytest.importorskip("resource")
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))") == (3, 0)

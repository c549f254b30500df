import re
import sys

import pytest

from fairocp.backends import ipopt
from fairocp.backends.names import Route
from fairocp.backends.probe import probe
from fairocp.errors import InputError


def probes():
    found = {result.name: result for result in probe()}
    assert list(found) == ["casadi", "ipopt", "cyipopt", "highs"]
    assert not any("\n" in result.detail for result in found.values())
    return found


def test_missing_solvers_say_how_to_get_them(no_ipopt, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    found = probes()
    assert [result.works for result in found.values()] == [True, False, False, True]
    assert "idaes get-extensions" in found["ipopt"].detail
    assert found["cyipopt"].detail.startswith(
        "cyipopt is not installed; get it with: conda install"
    )
    for name in ("ipopt", "cyipopt"):
        with pytest.raises(InputError, match=f"solver {name}.*see `fairocp solvers`"):
            ipopt.check_route(Route(name, {"max_iter": 17}))


@pytest.mark.parametrize("folder", ["path", "data/bin", "home/.idaes/bin"])
def test_the_executable_is_found_and_run(install_ipopt, tmp_path, monkeypatch, folder):
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "data"))
    path = install_ipopt(tmp_path / folder, direct=folder != "path")
    found = probes()["ipopt"]
    assert found.works
    assert re.fullmatch(rf"pounce \d+\.\d+\.\d+, at {re.escape(path)}", found.detail)


def test_each_ipopt_tells_its_version(route):
    found = probes()[route.name]
    assert found.works and re.match(r"(Ipopt|pounce) \d+\.\d+\.\d+, ", found.detail)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
def test_a_broken_executable_is_reported_with_its_last_words(no_ipopt):
    no_ipopt.mkdir()
    (no_ipopt / "ipopt").write_text(
        "#!/bin/sh\necho 'libgfortran.so.5: cannot open shared object file' >&2\nexit 127\n"
    )
    (no_ipopt / "ipopt").chmod(0o755)
    found = probes()["ipopt"]
    assert not found.works
    assert found.detail.startswith(f"{no_ipopt / 'ipopt'} fails")
    assert "libgfortran" in found.detail


@pytest.mark.skipif(sys.platform != "linux", reason="macOS hides library paths from a shell")
@pytest.mark.parametrize("before", ["", "/opt/lib"])
def test_an_executable_has_its_own_folder_on_the_library_path(
    no_ipopt, tmp_path, monkeypatch, before
):
    monkeypatch.setenv("LD_LIBRARY_PATH", before)
    (folder := tmp_path / "home/.idaes/bin").mkdir(parents=True)
    (folder / "ipopt").write_text(f'#!/bin/sh\necho "$LD_LIBRARY_PATH" >> "{tmp_path}/seen"\n')
    (folder / "ipopt").chmod(0o755)
    probes()
    of_the_version, *of_solves = (tmp_path / "seen").read_text().splitlines()
    assert {of_the_version} == set(of_solves) == {f"{before}:{folder}".lstrip(":")}

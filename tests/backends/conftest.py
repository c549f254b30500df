import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from fairocp.backends.executable import find_executable, version_of
from fairocp.backends.names import Route

# Looked up before any test changes PATH.
_FOUND = find_executable()
REAL_IPOPT = _FOUND if _FOUND and (version_of(_FOUND) or "").startswith("Ipopt") else None


@pytest.fixture
def real_ipopt():
    """The path of this machine's own `ipopt`, unless it has none or only a stand-in."""
    if REAL_IPOPT is None:
        pytest.skip("needs a real ipopt executable")
    return REAL_IPOPT


@pytest.fixture
def no_ipopt(tmp_path, monkeypatch):
    """Hide any `ipopt` that this machine has. Returns the one folder that is left on PATH."""
    folder = tmp_path / "path"
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.delenv("IDAES_DATA", raising=False)
    for name in ("HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return folder


@pytest.fixture
def install_ipopt(no_ipopt):
    """Put POUNCE, which speaks Ipopt's file protocol, into a folder under the name `ipopt`."""
    launcher = Path(sys.executable).with_name("pounce")
    if os.name == "nt" or not launcher.exists():
        pytest.skip("needs pounce-solver and symbolic links")
    # The launcher spends half a second starting Python before it runs this binary.
    binary = Path(find_spec("pounce").origin).with_name("bin") / "pounce"

    def install(folder=no_ipopt, *, direct=True):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "ipopt").symlink_to(binary if direct and binary.exists() else launcher)
        return str(folder / "ipopt")

    return install


@pytest.fixture(params=["casadi", "cyipopt", "ipopt", "real ipopt"])
def route(request):
    if request.param == "real ipopt":
        request.getfixturevalue("real_ipopt")
        return Route("ipopt")
    if request.param == "ipopt":
        request.getfixturevalue("install_ipopt")()
    else:
        pytest.importorskip(request.param)
    return Route(request.param)

import json
from pathlib import Path

import pytest

SHORT = "heavy --set horizon=1 --set offline.effort=0.01 --plot-format none"
CAP = """
def extend(model):
    for price in model.price.values():
        price.setub(model.scenario.parameters["cap"])
"""


def test_a_file_extends_the_model_and_a_repeat_without_it_says_so(cli):
    Path("cap.py").write_text(CAP)
    status, out, _ = cli(f"run {SHORT} --policy offline --extend cap.py --set parameters.cap=2")
    summary = json.loads(Path("results/heavy-offline/summary.json").read_text())
    assert status == 0 and "constraints held" in out and summary["paid_price"] == pytest.approx(2)
    status, _, errors = cli("run results/heavy-offline --policy surge --plot-format none")
    assert status == 0 and "cap.py" in errors[0] and "not applied now" in errors[0]


@pytest.mark.slow
def test_a_sweep_takes_it_to_its_workers(cli, undrawn):
    Path("cap.py").write_text(CAP)
    flags = "--vary parameters.cap=0.5,10 --policies surge --jobs 2 --extend cap.py"
    status, out, _ = cli(f"sweep {SHORT} {flags}")
    assert status == 0 and "0 of 1" in out and "1 of 1" in out


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "mine.py"),
        ("x = 1\n", "extend"),
        ("x = 1\ndef extend(model:\n", "mine.py, line 2"),
        ("import no_such_module\n", "mine.py, line 1"),
        ("def extend(model):\n    model.price[0]\n    1 / 0\n", "mine.py, line 3"),
        (CAP, "mine.py, line 4"),
    ],
)
def test_a_faulty_file_gets_one_line(cli, source, words):
    if source:
        Path("mine.py").write_text(source)
    status, _, errors = cli(f"compare {SHORT} --extend mine.py")
    assert status == 2 and len(errors) == 1 and words in errors[0]


def test_a_file_can_extend_the_window_of_a_guarded_policy(cli):
    Path("cap.py").write_text("def extend_window(model):\n    model.price[0].setub(0.5)\n")
    status, out, _ = cli(f"run {SHORT} --policy guarded-surge --extend cap.py")
    summary = json.loads(Path("results/heavy-guarded-surge/summary.json").read_text())
    assert status == 0 and "extend_window in cap.py" in " ".join(out.split())
    assert summary["paid_price"] == pytest.approx(0.5) and summary["steps"] == {"filtered": 10}
    status, _, errors = cli(f"run {SHORT} --policy surge --extend cap.py")
    assert status == 2 and "extend_window is not for surge" in errors[0]

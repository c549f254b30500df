"""The log of whole users, against the counts that the plant keeps on its own."""

import numpy as np
import pandas as pd
import pytest

import fairocp

WHOLE = {"users.kind": "whole", "horizon": 20, "fairness.window": 3.05}


@pytest.mark.parametrize(
    ("preset", "more"),
    [("quoted", {"users.gate": "room"}), ("heavy", {"initial.queue": 3})],
)
def test_the_log_adds_up_to_the_run(preset, more):
    scenario = fairocp.load_scenario(preset, WHOLE | more)
    result = fairocp.run(scenario, "surge")
    log, table = result.log(), result.trajectory
    hours = (log[["arrived", "left"]] - pd.Timestamp("2024-01-01")) / pd.Timedelta("1h")
    admitted = log["outcome"] == "admitted"
    lost = log["outcome"].isin(["balked", "abandoned"])
    for times, column in (
        (hours["arrived"], "arrived"),
        (hours["left"][admitted], "admitted"),
        (hours["left"][lost], "dropped"),
    ):
        assert np.histogram(times, table["t"])[0].tolist() == table[column][:-1].tolist()
    waits = (hours["left"].fillna(20) - hours["arrived"]).groupby(log["class"]).mean()
    assert waits.to_dict() == pytest.approx(result.classes["mean_wait"].to_dict())
    if preset == "quoted":
        assert log["price"][admitted].sum() == pytest.approx(result.summary["revenue"])
        assert log["finished"][admitted].isna().sum() == table["queue"].iloc[-1]


def test_a_saved_log_goes_when_the_folder_is_written_without_one(tmp_path):
    result = fairocp.run(fairocp.load_scenario("heavy", WHOLE), "surge")
    result.save(tmp_path, [], log=True)
    assert len(pd.read_csv(tmp_path / "log.csv")) == result.classes["users"].sum()
    result.save(tmp_path, [])
    assert not (tmp_path / "log.csv").exists()


def test_a_fluid_has_no_log():
    with pytest.raises(fairocp.InputError, match="users.kind"):
        fairocp.run(fairocp.load_scenario("heavy", {"horizon": 1}), "surge").log()

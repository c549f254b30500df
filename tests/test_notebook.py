"""The tutorial in a real kernel, and how our objects show themselves there."""

import re
from pathlib import Path

import nbformat
import pytest
from cases import overloaded
from nbclient import NotebookClient

import fairocp

DOCS = Path(__file__).parents[1] / "docs"
MORE_CELLS = ["unnamed = tariff.plot()", "tariff.plot()\nprint('done')"]


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_each_plot_once(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    notebook.cells += map(nbformat.v4.new_code_cell, MORE_CELLS)
    bars = []

    class Client(NotebookClient):
        def process_message(self, message, cell, index):
            bars.extend(re.findall("<progress", str(message["content"].get("data"))))
            return super().process_message(message, cell, index)

    Client(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert bars
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        shown = [output.get("data", {}) for output in cell.outputs]
        assert sum("image/png" in data for data in shown) == cell.source.count(".plot()")
        assert "<progress" not in str(shown)
        assert not [output for output in cell.outputs if output.get("name") == "stderr"]
        if "extend=morning_cap" in cell.source:
            assert "<th>constraints held</th>" in shown[-1]["text/html"]
        if "fairocp.compare" in cell.source:
            assert "<th>limits held</th>" in shown[-1]["text/html"]


def test_each_object_has_a_short_repr_and_a_table_in_which_text_stays_text():
    name, rates = "<b>$x$", {"rates": [7] * 500, "interval": 1}
    scenario = overloaded({"horizon": 1, "name": name, "classes.elastic.demand": rates})
    comparison = fairocp.compare(scenario, ["surge", "nominal"])
    sweep = fairocp.sweep(scenario, {"service.capacity": range(15, 55)}, ["surge"], jobs=1)
    for one in (scenario, comparison["surge"], comparison, sweep):
        assert len(repr(one)) < 90 and repr(name) in repr(one)
        table = one._repr_html_()
        assert "<b>" not in table and "&lt;b&gt;<span>$</span>x" in table
        assert 2 <= table.count("<tr>") <= 31 and len(table) < 6000
    assert f"{comparison['surge'].summary['revenue']:.4f}" in comparison["surge"]._repr_html_()
    assert "10 more rows" in sweep._repr_html_() and "500 values" in scenario._repr_html_()

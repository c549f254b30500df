import pytest

from fairocp import limits
from fairocp.errors import InputError
from fairocp.scenario.files import preset_text
from fairocp.scenario.load import load_scenario

TEXT = preset_text("heavy").replace('"elastic"', '"étudiant #1"')


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "my café.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(path)

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(load, encoding, newline):
    expected = load_scenario("heavy", {"name": "my café", "classes.elastic.name": "étudiant #1"})
    assert load(TEXT.replace("\n", newline).encode(encoding)) == expected


@pytest.mark.parametrize(("comment", "encoding"), [("Café d'été", "cp1252"), ("需要表", "cp932")])
def test_a_legacy_code_page_does_no_harm_in_comments(load, comment, encoding):
    text = f"# {comment}\n" + preset_text("heavy").replace('"elastic"', f'"elastic"  # {comment}')
    assert load(text.encode(encoding)) == load_scenario("heavy", {"name": "my café"})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), "line 20: not UTF-8 text"),
        (TEXT.replace("étudiant #1", "#é").encode("cp1252"), "line 20: not UTF-8 text"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        ("# Nothing yet.\n", "is empty"),
        (f"```toml\n{TEXT}```\n", "line 1.*remove the Markdown fence"),
        (TEXT.replace("noise = ", "noise =\u00a0"), "line 3.*special space"),
        (TEXT.replace('"inelastic"', "“inelastic”"), "straight quotation marks"),
        (TEXT.replace("noise = 0.1", "noise = 0,1"), "'noise = 0,1'.*decimal point"),
        (TEXT + '[data]\nfile = "C:\\Users\\me.csv"\n', "paths with /"),
        (TEXT + "demand = [", "not valid TOML"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_faulty_file_gets_one_line_that_names_the_cause(load, content, cause):
    with pytest.raises(InputError, match=f"my café.toml.*{cause}") as caught:
        load(content)
    assert "\n" not in str(caught.value)


def test_a_missing_file_lists_the_presets(tmp_path):
    with pytest.raises(InputError, match="no such scenario file, and the presets are light, heavy"):
        load_scenario(tmp_path / "heavy")


def test_a_file_over_the_limit_is_refused(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SCENARIO_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        load(TEXT + "#" * 2**20)


def test_the_data_file_is_relative_to_the_scenario(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "d.csv").write_text("t,n\n0,100\n50,300\n")
    scenario = load(
        TEXT.replace("7.0", '{ column = "n" }') + "[data]\nfile = 'data\\d.csv'\ntime = 't'\n"
    )
    assert scenario.classes[0].demand.rates == pytest.approx([2] * 500 + [6] * 500)

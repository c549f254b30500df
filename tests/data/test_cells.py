import pytest

from fairocp.errors import InputError


def column(*cells, separator=";"):
    return f"time{separator}n\n" + "".join(
        f'{i}{separator}"{cell}"\n' for i, cell in enumerate(cells)
    )


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "12.5"], [1.234, 12.5]),
        (["1,234", "12,5"], [1.234, 12.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1\u00a0234,5", "1\u202f234"], [1234.5, 1234]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["1.5E+03", "１２"], [1500, 12]),
    ],
)
def test_the_column_settles_its_marks(read, cells, values):
    assert read(column(*cells), 2) == values


def test_another_column_settles_the_mark(read):
    rates = read("time;n;m\n0;1.234;2,5\n1;7;3\n", 2, columns=["n", "m"])
    assert rates["n"] == [1234, 7]


def test_an_open_mark_needs_the_key(read):
    text = column("7", "1.234")
    with pytest.raises(InputError, match="line 3: '1.234'.*1.234 or 1234.*data.decimal"):
        read(text, 2)
    assert read(text, 2, decimal=",") == [7, 1234]
    assert read(text, 2, decimal=".") == [7, 1.234]


def test_commas_between_columns_imply_a_decimal_point(read):
    assert read(column("7", "1.234", separator=","), 2) == [7, 1.234]
    assert read(column("7", "1,234", separator=","), 2, warns="'1,234' on line 3 as 1234") == [
        7,
        1234,
    ]


@pytest.mark.parametrize(
    "cell", ["-1", "inf", "1e999", "1e200", "about 5", "5%", "1_0", "#REF!", "2,5", "1 2"]
)
def test_a_bad_value_is_refused_only_within_the_horizon(read, cell):
    text = column("1.5", cell)
    with pytest.raises(InputError, match="line 3: .* in column 'n'"):
        read(text, 2)
    assert read(text, 1) == [1.5]


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "NULL", "-"])
def test_words_for_a_blank(read, cell):
    assert read(column("1", cell), 2, warns="1 blank cell (first on line 3, column 'n')") == [1, 0]

import json
import re
import warnings

import pandas as pd
import pytest

from fairocp.data.rates import read_demand
from fairocp.data.table import DataTable
from fairocp.errors import InputError

_KEY = r'data\.(\w+) = ("[^"]*"|true|false)'


def first_advice(message):
    """The first keys that a message tells a user to set."""
    found = re.search(rf"(?:set|as in) ({_KEY}(?: and {_KEY})*)", message)
    assert found, message
    return {key: json.loads(value) for key, value in re.findall(_KEY, found[1])}


@pytest.fixture
def advice():
    return first_advice


@pytest.fixture
def demand(tmp_path):
    """Return the demand in column "n", or in `columns`, of text, bytes, a path or a DataFrame.

    A warning that the test does not expect fails it, and so does a message of more than one line.
    With `asks`, the data must first be refused with those words, and the advice is then followed.
    """

    def demand(data, windows, *, window=1.0, columns=None, warns=(), asks=None, history=0, **keys):
        keys = {"time": "time", "time_unit": "1h"} | keys
        frame = data if isinstance(data, pd.DataFrame) else None
        if isinstance(data, str | bytes):
            path = tmp_path / "demand.csv"
            path.write_bytes(data.encode() if isinstance(data, str) else data)
            data = path

        def attempt():
            table = DataTable(file=str(data) if frame is None else None, **keys)
            try:
                return read_demand(
                    table,
                    columns or ["n"],
                    window=window,
                    windows=windows,
                    frame=frame,
                    history=history,
                )
            except InputError as error:
                assert "\n" not in str(error)
                raise

        if asks:
            with warnings.catch_warnings(), pytest.raises(InputError, match=asks) as refusal:
                warnings.simplefilter("ignore")
                attempt()
            keys |= first_advice(str(refusal.value))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = attempt()
        messages = [str(warning.message) for warning in caught]
        expected = [warns] if isinstance(warns, str) else warns
        assert len(messages) == len(expected), messages
        for part, message in zip(expected, messages, strict=True):
            assert part in message
        return found

    return demand


@pytest.fixture
def read(demand):
    """Return the rates alone: those of column "n", or by name those of `columns`."""

    def read(data, windows, *, columns=None, **options):
        rates = demand(data, windows, columns=columns, **options).rates
        rates = {name: pytest.approx(values.tolist()) for name, values in rates.items()}
        return rates if columns else rates["n"]

    return read

import warnings

import pandas as pd
import pytest

from fairocp.data.rates import window_rates
from fairocp.data.table import DataTable
from fairocp.errors import InputError


@pytest.fixture
def read(tmp_path):
    """Return the rates of column "n", or of `columns`, from text, bytes, a path or a DataFrame.

    A warning that the test does not expect fails it, and so does a message of more than one line.
    """

    def read(data, windows, *, window=1.0, columns=None, warns=(), **keys):
        keys = {"time": "time", "time_unit": "1h"} | keys
        frame = data if isinstance(data, pd.DataFrame) else None
        if isinstance(data, str | bytes):
            path = tmp_path / "demand.csv"
            path.write_bytes(data.encode() if isinstance(data, str) else data)
            data = path
        table = DataTable(file=str(data) if frame is None else None, **keys)
        expected = [warns] if isinstance(warns, str) else warns
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                rates = window_rates(
                    table, columns or ["n"], window=window, windows=windows, frame=frame
                )
            except InputError as error:
                assert "\n" not in str(error)
                raise
        messages = [str(warning.message) for warning in caught]
        assert len(messages) == len(expected), messages
        for part, message in zip(expected, messages, strict=True):
            assert part in message
        rates = {name: pytest.approx(values.tolist()) for name, values in rates.items()}
        return rates if columns else rates["n"]

    return read

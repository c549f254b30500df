"""Means over seeds, with their confidence intervals."""

import pandas as pd
from scipy import special


def over_seeds(table: pd.DataFrame, by: list[str], figure: str) -> pd.DataFrame:
    """The mean of a figure, and half the width of its 95% interval (NaN for one seed)."""
    keys = [table[key] for key in by]
    groups = table[figure].astype(float).groupby(keys, sort=False, dropna=False)
    half = special.stdtrit(groups.count() - 1, 0.975) * groups.sem()
    return pd.DataFrame({"mean": groups.mean(), "half": half}).reset_index()

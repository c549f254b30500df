"""Scenarios of earlier formats, restated in today's so that they mean what they did."""

from typing import Any

from fairocp.errors import InputError
from fairocp.summary import FORMAT_VERSION

Raw = dict[str, Any]
"""A scenario's tables before validation."""


def upgrade(raw: Raw) -> None:
    """Bring a raw scenario to today's format. One that states no format is already in it."""
    version = raw.get("format_version", FORMAT_VERSION)
    if isinstance(version, bool) or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"format_version {version!r} is not known to this release, which reads 1 to "
            f"{FORMAT_VERSION}; upgrade fairocp"
        )
    if version == 1:
        _from_format_1(raw)
    raw["format_version"] = FORMAT_VERSION


def _from_format_1(raw: Raw) -> None:
    """Format 1 fixed the barrier's gains and `surge`'s ranges at the paper's numbers."""
    control = raw.get("control")
    if not isinstance(control, dict):
        return
    if control.get("price_max") != 10:
        _set_default(raw, "surge", "price_max", 10.0)
    if control.get("admission_max", 1) != 1:
        _set_default(raw, "surge", "admission_max", 1.0)
        _set_default(raw, "barrier", "lambda1", 1.0)
        _set_default(raw, "barrier", "lambda2", 1.0)


def _set_default(raw: Raw, table: str, key: str, value: float) -> None:
    if isinstance(raw.setdefault(table, {}), dict):
        raw[table].setdefault(key, value)

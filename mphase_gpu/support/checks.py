"""Checks of a value, whose errors say what was wanted."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any


def require(holds: bool, name: str, wanted: str, value: Any) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def is_count(value: Any, least: int, most: float = 2**31 - 2) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_one_of(value: Any, *names: str) -> bool:
    return isinstance(value, str) and value in names


def require_count(name: str, value: Any, least: int) -> None:
    require(is_count(value, least), name, f"a whole number of at least {least}", value)

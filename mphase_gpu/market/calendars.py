"""The exchanges' holidays and early closes, from the rules of ``exchange_calendars``. Days are counted from 1970.

Building one of its calendars takes over a second, and a gap in a stock's rows is held against some sixty of them. So
the rules are read from calendars that are never built. That leans on the library's insides, and
``tests/market/test_calendars.py`` fails when it no longer gives what the built calendars do.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import pandas as pd

_ORDINAL_OF_1970 = 719_163


def _classes() -> dict[str, Any]:
    from exchange_calendars.calendar_utils import _default_calendar_factories

    return dict(_default_calendar_factories)


def exchanges() -> list[str]:
    """The codes of all the exchanges that have a calendar."""
    return list(_classes())


def _rules(code: str) -> Any:
    return object.__new__(_classes()[code])


@cache
def holidays(code: str, year: int) -> frozenset[int]:
    """The days of a year on which an exchange was closed. A year that its rules do not reach has none."""
    days: list[pd.Timestamp] = []
    with suppress(ValueError, LookupError, AttributeError), warnings.catch_warnings(action="ignore"):
        rules = _rules(code)
        days += [day for day in map(pd.Timestamp, rules.adhoc_holidays) if day.year == year]
        if rules.regular_holidays:
            days += list(rules.regular_holidays.holidays(f"{year}-01-01", f"{year}-12-31"))
    return frozenset(day.toordinal() - _ORDINAL_OF_1970 for day in days)


@cache
def early_closes(year: int) -> dict[int, int]:
    """The closing minute of each day on which New York closed early."""
    rules = _rules("XNYS")
    regular = [
        (time, rule.holidays(f"{year}-01-01", f"{year}-12-31"))
        for time, rule in rules.special_closes
        if not isinstance(rule, int)
    ]
    days = ((time, pd.Timestamp(day)) for time, each in regular + rules.special_closes_adhoc for day in each)
    return {day.toordinal() - _ORDINAL_OF_1970: 60 * time.hour + time.minute for time, day in days if day.year == year}

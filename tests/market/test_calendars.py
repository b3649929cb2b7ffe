"""The rules that are read from unbuilt calendars, against the calendars that the library builds."""

import exchange_calendars
import pandas as pd
import pytest

from mphase_gpu.market.calendars import early_closes, exchanges, holidays

WEEKDAYS = pd.bdate_range("2012-01-01", "2012-12-31")


def built(code):
    return exchange_calendars.get_calendar(code, start="2012-01-01", end="2012-12-31")


def numbers(days):
    return (days - pd.Timestamp(0)).days.tolist()


def test_every_exchange_is_known():
    assert set(exchanges()) == set(exchange_calendars.get_calendar_names(include_aliases=False))


@pytest.mark.parametrize("code", ["XNYS", "XLON", "XTKS", "XSHG"])
def test_holidays_are_the_weekdays_with_no_session(code):
    closed = set(numbers(WEEKDAYS.difference(built(code).sessions)))
    assert len(closed) > 5 and holidays(code, 2012) & set(numbers(WEEKDAYS)) == closed


def test_early_closes_are_those_of_new_york():
    days = built("XNYS").early_closes
    assert len(days) == 3 and early_closes(2012) == dict.fromkeys(numbers(days), 13 * 60)

"""The time of each row, from one column or two."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..grid import TEXT, Grid, is_value
from ..names import TIME_ROLES
from ..options import ReadOptions, option
from .dates import readings
from .numbers import is_text, looks_numeric

_PARTS = (
    r"^'?(?P<date>.*?)[ T,_@]*(?:(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d+))?\s*"
    r"(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?)?$"
)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_EXCHANGE_ZONES = (
    "America/New_York",
    "America/Chicago",
    "Europe/London",
    "Europe/Berlin",
    "Australia/Sydney",
)
_SECOND = 10**9
_NOT_A_TIME = "is not a date or time. Correct it, or remove the row."


class NoDateError(ValueError):
    """The times are times of day, or a plain counter."""


def _holds_dates(column: pd.Series) -> bool:
    if not is_text(column):
        return column.dtype.kind == "M"
    return not looks_numeric(column) and sum(is_value(cell) for cell in column.head(20)) > min(len(column), 20) / 2


def time_columns(grid: Grid, roles: dict[str, int]) -> list[int]:
    """The position of the time, or those of the date and the time of day; empty where there is none."""
    named = [roles[role] for role in TIME_ROLES if role in roles]
    # A short name such as T or DIA may be a ticker, so a column that does hold dates comes first.
    dated = [at for at in [*named, *range(min(3, len(grid.columns)))] if _holds_dates(grid.columns[at])]
    if not dated and not named:
        dated = [at for at, column in enumerate(grid.columns) if _holds_dates(column)][:1]
    spelled_out = [at for at in named if len(grid.name_of(at)) > 3]
    found = list(dict.fromkeys(dated + spelled_out)) or named
    firsts = {at: str(grid.columns[at].iloc[0]) for at in found}
    clocks = [at for at in found if re.fullmatch(r"\d{1,2}:\d\d[\d:., APMapm]*", firsts[at])]
    if "time" in roles and len(found) > 1 and re.fullmatch(r"\d{1,6}", firsts.get(roles["time"], "")):
        clocks.append(roles["time"])
    days = [at for at in found if at not in clocks]
    complete = [at for at in days if re.search(r"\d:\d\d|^\d{9,}", firsts[at].replace("00:00:00", ""))]
    if complete or not (days and clocks):
        return (complete or days or clocks)[:1]
    return [days[0], clocks[0]]


def _file_day(grid: Grid, position: int, options: ReadOptions) -> np.datetime64:
    if options.date:
        return np.datetime64(datetime.date.fromisoformat(options.date))
    for name in (grid.inner_name, grid.path.name):
        found = re.findall(r"(?<!\d)(?:19|20)\d\d-?\d\d-?\d\d(?!\d)", name)
        if len(found) == 1 and not np.isnat(day := readings(found, "ymd")[0][0]):
            grid.notes.append(f"The times have no date, so {day} was taken from the file's name.")
            return day
    problem = f"is a time of day with no date. Give it: {option('date', 'YYYY-MM-DD')}."
    raise NoDateError(grid.complaint(position, np.ones(1), problem))


def _distinct(values: pa.Array) -> tuple[list[str], np.ndarray]:
    coded = values.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _seconds(clock: str) -> int:
    """Of ``h:mm[:ss]`` with an optional am or pm; -1 if there is no such time."""
    hours, minutes, seconds = ([int(part) for part in re.findall(r"\d+", clock)] + [0, 0, 0])[:3]
    if half := re.search("[ap]", clock.lower()):
        hours = hours % 12 + 12 * (half[0] == "p") if hours <= 12 else 99
    total = 3600 * hours + 60 * minutes + seconds
    return total if minutes < 60 and seconds <= 60 and total <= 86_400 else -1


def _offset_seconds(zone: str) -> float:
    if found := re.search(r"([-+])(\d\d):?(\d\d)?$", zone):
        return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600 * _ZONE_HOURS.get(zone, np.nan)


def _with_zone(wall: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
    """In an exchange's zone if the offsets are that zone's throughout, since its days are the sessions."""
    times = pd.DatetimeIndex(wall - offsets.astype("timedelta64[s]"), tz="UTC")
    if offsets.any():
        for zone in _EXCHANGE_ZONES:
            if np.array_equal(times.tz_convert(zone).tz_localize(None).to_numpy(), wall):
                return times.tz_convert(zone)
        if np.ptp(offsets) == 0:
            return times.tz_convert(datetime.timezone(datetime.timedelta(seconds=int(offsets[0]))))
    return times


def _from_text(grid: Grid, positions: list[int], cells: pd.Series, options: ReadOptions) -> pd.DatetimeIndex:
    cells = cells.str.replace(r"^(\d{8})[ T]?(\d\d)(\d\d)(\d\d)(Z?)$", r"\1 \2:\3:\4\5", regex=True)
    cells = cells.str.replace(r"^(\d{8})[ T]?(\d\d)(\d\d)$", r"\1 \2:\3", regex=True)
    parts = pc.extract_regex(pa.chunked_array(pa.array(cells.str.replace("[\n\u00a0\u202f]", " ", regex=True))), _PARTS)
    date, clock, fraction, half, zone = parts.combine_chunks().flatten()

    texts, codes = _distinct(date)
    if texts == [""] and clock[0].as_py():
        days = np.full(len(cells), _file_day(grid, positions[0], options))
    else:
        first, *others = readings(texts, options.date_order)
        if others:
            fix = f"Say which: {option('date_order', 'dmy')}, or mdy, or ymd."
            grid.refuse(
                positions[0],
                (first != others[0])[codes],
                f"is ambiguous: day and month could be either way. {fix}",
            )
        days = first[codes]
    if np.isnat(days).any():
        grid.refuse(positions[0], np.isnat(days), _NOT_A_TIME)
    texts, codes = _distinct(pc.binary_join_element_wise(clock, half, pa.scalar("", clock.type)))
    seconds = np.array([_seconds(text) for text in texts])[codes]
    if (seconds < 0).any():
        grid.refuse(positions[-1], seconds < 0, _NOT_A_TIME)
    nanoseconds = pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0").cast(pa.int64()).to_numpy()
    wall = days.astype("datetime64[ns]") + (seconds * _SECOND + nanoseconds).astype("timedelta64[ns]")

    texts, codes = _distinct(zone)
    if texts == ["ET"]:
        return localize(pd.DatetimeIndex(wall), "America/New_York")
    offsets = np.array([_offset_seconds(text) for text in texts])[codes]
    if np.isnan(offsets).all() and (texts == [""] or options.timezone):
        return pd.DatetimeIndex(wall)
    if np.isnan(offsets).any():
        fix = f"Give every row a numeric offset, or none and {option('timezone', 'ZONE')}."
        grid.refuse(positions[-1], np.isnan(offsets), f"has no time zone that can be relied on. {fix}")
    return _with_zone(wall, offsets)


def _from_numbers(
    grid: Grid, position: int, values: np.ndarray, is_date: bool, options: ReadOptions
) -> pd.DatetimeIndex:
    typical = float(np.median(values))
    if typical >= 1e8:
        unit = ("s", "ms", "us", "ns")[min(int((np.log10(typical) - 8) // 3), 3)]
        if (wrong := (values < typical / 30) | (values > typical * 4)).any():
            grid.refuse(position, wrong, f"is not an epoch time in the unit of the other rows ({unit}).")
        times = pd.to_datetime(values, unit=unit, utc=True)
        return times if values.dtype.kind == "i" else times.round("us")
    seconds = values * 86_400
    days_with_times = (values % 1).any() and np.abs(seconds - seconds.round()).max() < 0.01
    if (is_date or days_with_times) and values.min() > 10_000 and values.max() < 80_000:
        grid.notes.append("The dates were read as spreadsheet serial numbers.")
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    if is_date or values.min() < 0 or values.max() > 86_400_000:
        grid.refuse(position, np.ones(1), _NOT_A_TIME)
    day, unit = _file_day(grid, position, options), "s" if values.max() <= 86_400 else "ms"
    grid.notes.append(f"The times were read as {'seconds' if unit == 's' else 'milliseconds'} after midnight.")
    return pd.DatetimeIndex(day + pd.to_timedelta(values, unit=unit))


def localize(times: pd.DatetimeIndex, zone: str | datetime.tzinfo) -> pd.DatetimeIndex:
    if times.tz is not None:
        return times.tz_convert(zone)
    # Of an hour that the clocks repeat, the first pass is summer time.
    localized = times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT")
    if localized.hasnans:
        raise ValueError(f"{times[localized.isna()][0]} does not exist in {zone}: the file is in another zone.")
    return localized


def parse_times(grid: Grid, positions: list[int], is_date: bool, options: ReadOptions) -> pd.DatetimeIndex:
    """In the file's order and zone. ``is_date`` says that the first column is named as a date."""
    column = grid.columns[positions[0]]
    if not is_text(column) and column.isna().any():
        grid.refuse(positions[0], column.isna(), _NOT_A_TIME)
    if column.dtype.kind == "M" and len(positions) == 1:
        return pd.DatetimeIndex(column).as_unit("ns")
    cells = column.astype(TEXT)
    compact = cells.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?").mean() > 0.9
    numeric = cells.str.fullmatch(r"\d+(?:\.\d+)?")
    if not compact and numeric.mean() > 0.5 and len(positions) == 1:
        if not numeric.all():
            grid.refuse(positions[0], ~numeric, _NOT_A_TIME)
        values = pd.to_numeric(cells).to_numpy()
        return _from_numbers(grid, positions[0], values, is_date, options).as_unit("ns")
    if len(positions) == 2:
        clock = grid.columns[positions[1]].astype(TEXT)
        if (clock == "").any():
            grid.refuse(positions[1], clock == "", _NOT_A_TIME)
        if clock.str.isdigit().all():
            digits = clock.str.zfill(4) + "00" if clock.str.len().max() <= 4 else clock.str.zfill(6)
            clock = digits.str[:2] + ":" + digits.str[2:4] + ":" + digits.str[4:]
        cells = cells.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + " " + clock
    return _from_text(grid, positions, cells, options).as_unit("ns")

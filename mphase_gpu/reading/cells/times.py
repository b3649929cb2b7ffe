"""The time of each row, from one column or two."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...support.zones import zone_of
from ..grid import TEXT, Grid, is_text, is_value
from ..meanings.names import TIME_ROLES
from ..options import ReadOptions, option
from ..partitions import day_key
from .dates import DATE_IN_NAME, SHORT_DATE, counts_from_1911, order_of, readings
from .numbers import looks_numeric
from .zones import offset_seconds, with_offsets

_PARTS = (
    r"^'?(?P<date>.*?)[ T,_@]*(?:(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:[.,:](?P<fraction>\d+))?\s*"
    r"(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?"
    r"\s*\[?(?P<place>[A-Z][A-Za-z_]+(?:/[-+\w]+)*)?\]?)?$"
)
# A day and a time of day with no marks of their own, and perhaps a fraction.
_COMPACT = r"^((?:19|20)\d\d-?[01]\d-?[0-3]\d)[- T_]?([0-2]\d)([0-5]\d)([0-6]\d)[ .,:]?(\d*)(Z?)$"
_DAY_IN_MS = 86_400_000
_ISO = re.compile(r"(?:1[7-9]|2[01])\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(Z|[-+]\d\d:\d\d)?)?")
_NUMERIC_DATE = re.compile(
    r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:\d{4}|\d{6}|\d{9})?)?|(?:[4-9]\d{8}|[12]\d{9})(?:\d{3}){0,3}(?:\.\d+)?"
)
_NUMBER = r"-?\d+(?:\.\d+)?"
_SECOND = 10**9
_NOT_A_TIME = "is not a date or time. Correct it, or remove the row."


class NoDateError(ValueError):
    """The times are times of day, or a plain counter."""


def _holds_dates(column: pd.Series) -> bool:
    if not is_text(column):
        return column.dtype.kind == "M"
    head = column.iloc[:20].tolist()
    if sum(map(is_value, head)) <= len(head) / 2:
        return False
    if all(re.fullmatch(r"-?\d*\.?\d*", cell) for cell in head):
        return False
    if all(re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d \d{4}(?:\d\d[ .]?\d*)?", cell) for cell in head):
        return True  # its space is no thousands mark
    return all(map(_ISO.fullmatch, head)) or not looks_numeric(column.iloc[:200])


def _holds_numeric_dates(column: pd.Series) -> bool:
    """Days as 20240315, or epoch times, that go one way."""
    head = [str(cell) for cell in column.iloc[:50].tolist()]
    return (
        len(set(head)) > 1 and all(map(_NUMERIC_DATE.fullmatch, head)) and sorted(head, key=float) in (head, head[::-1])
    )


def holds_times_of_day(column: pd.Series) -> bool:
    """Seconds or milliseconds after midnight: they rise, and not as a counter does."""
    head = pd.to_numeric(column.iloc[:200], errors="coerce").to_numpy(float, na_value=np.nan)
    steps = np.diff(head)
    return bool(
        len(head) > 3 and head[0] >= 0 and head[-1] <= _DAY_IN_MS and steps.min() >= 0 and np.ptp(head) > len(head)
    )


def time_columns(grid: Grid, roles: dict[str, int], others: Collection[int]) -> list[int]:
    """The position of the time, or those of the date and the time of day; empty where there is none.

    ``others`` are known to hold something else, unless their values can only be times.
    """
    named = [roles[role] for role in TIME_ROLES if role in roles]
    # A short name such as T or DIA may be a ticker, so a column that does hold dates comes first.
    dated = [at for at in dict.fromkeys([*named, *range(min(3, len(grid.columns)))]) if _holds_dates(grid.columns[at])]
    if not dated and not named:
        dated = [at for at, column in enumerate(grid.columns) if _holds_dates(column)][:1]
    if not named and all(":" in str(grid.columns[at].iloc[0])[:3] for at in dated):
        first = [at for at in range(min(3, len(grid.columns))) if at not in others]
        dated = [at for at in first if _holds_numeric_dates(grid.columns[at])][:1] + dated
    if grid.names is None and len(dated) == 1 and dated[0] + 1 < len(grid.columns):
        after = [str(cell) for cell in grid.columns[dated[0] + 1].iloc[:50].tolist()]
        if (
            all(re.fullmatch(r"[0-2]?\d[0-5]\d(?:00)?|0", cell) for cell in after)
            and grid.columns[dated[0]].iloc[:50].duplicated().any()
        ):
            return [dated[0], dated[0] + 1]
    spelled_out = [at for at in named if len(grid.name_of(at)) > 3]
    candidates = list(dict.fromkeys(dated + spelled_out)) or named
    firsts = {at: str(grid.columns[at].iloc[0]) for at in candidates}
    clocks = [at for at in candidates if re.fullmatch(r"\d{1,2}:\d\d[\d:., APMapm]*", firsts[at])]
    if (
        "time" in roles
        and len(candidates) > 1
        and re.fullmatch(r"\d{1,9}", firsts.get(roles["time"], ""))
        and not _holds_numeric_dates(grid.columns[roles["time"]])
    ):
        clocks.append(roles["time"])
    days = [at for at in candidates if at not in clocks]
    complete = [at for at in days if re.search(r"\d:\d\d|^\d{9,}", firsts[at].replace("00:00:00", ""))]
    if complete or not (days and clocks):
        return (complete or days or clocks)[:1]
    return [days[0], clocks[0]]


def named_day(grid: Grid, options: ReadOptions) -> np.datetime64 | None:
    """A file's day, from the option, a key of the file's folders, or its name."""
    if options.date:
        return np.datetime64(datetime.date.fromisoformat(options.date))
    names = [grid.inner_name, grid.path.name]
    long = ([key] if (key := day_key(grid.path)) else [], *map(DATE_IN_NAME.findall, names))
    for match, order in [(each, "ymd") for each in long] + [
        (SHORT_DATE.findall(name), options.date_order) for name in names
    ]:
        # Six digits with no order are as likely a ticker.
        if len(match) == 1 and order and not np.isnat(day := readings(match, order)[0][0]):
            return day
    return None


def file_day(grid: Grid, position: int, options: ReadOptions) -> np.datetime64:
    if (day := named_day(grid, options)) is None:
        problem = f"is a time of day with no date. Give it: {option('date', 'YYYY-MM-DD')}.{short_date_hint(grid)}"
        raise NoDateError(grid.complaint(position, np.ones(1), problem))
    if not options.date:
        grid.note(f"The times have no date, so {day} was taken from the file's name.")
    return day


def short_date_hint(grid: Grid) -> str:
    match = SHORT_DATE.search(grid.path.name)
    return (
        f" If {match[0]} in the file's name is its date, give {option('date_order', 'dmy')}, or mdy, or ymd."
        if match
        else ""
    )


def _distinct(values: pa.Array) -> tuple[list[str], np.ndarray]:
    coded = values.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _seconds(clock: str) -> int:
    """The seconds of ``h:mm[:ss]`` with an optional am or pm; -1 if there is no such time."""
    hours, minutes, seconds = ([int(part) for part in re.findall(r"\d+", clock)] + [0, 0, 0])[:3]
    if half := re.search("[ap]", clock.lower()):
        hours = hours % 12 + 12 * (half[0] == "p") if hours <= 12 else 99
    total = 3600 * hours + 60 * minutes + seconds
    return total if minutes < 60 and seconds <= 60 and total <= 86_400 else -1


def _from_text(grid: Grid, positions: list[int], cells: pd.Series, options: ReadOptions) -> pd.DatetimeIndex:
    cells = cells.str.replace(_COMPACT, r"\1 \2:\3:\4.\5 \6", regex=True).str.replace(r"\. (Z?)$", r"\1", regex=True)
    cells = cells.str.replace(r"^(\d{8})[ T]?(\d\d)(\d\d)$", r"\1 \2:\3", regex=True)
    parts = pc.extract_regex(pa.chunked_array(pa.array(cells.str.replace("[\n\u00a0\u202f]", " ", regex=True))), _PARTS)
    date, clock, fraction, half, zone, place = parts.combine_chunks().flatten()

    texts, codes = _distinct(date)
    if texts == [""] and clock[0].as_py():
        days = np.full(len(cells), file_day(grid, positions[0], options))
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
        grid.date_order = order_of(texts, first)
        if counts_from_1911(texts):
            grid.note("The years were counted from 1911, as in Taiwan.")
    if np.isnat(days).any():
        grid.refuse(positions[0], np.isnat(days), _NOT_A_TIME)
    texts, codes = _distinct(pc.binary_join_element_wise(clock, half, pa.scalar("", clock.type)))
    seconds = np.array([_seconds(text) for text in texts])[codes]
    if (seconds < 0).any():
        grid.refuse(positions[-1], seconds < 0, _NOT_A_TIME)
    nanoseconds = pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0").cast(pa.int64()).to_numpy()
    wall = days.astype("datetime64[ns]") + (seconds * _SECOND + nanoseconds).astype("timedelta64[ns]")

    texts, codes = _distinct(zone)
    places, _ = _distinct(place)
    if places != [""] or texts == ["ET"]:
        named = "America/New_York" if texts == ["ET"] else places[0]
        if len(places) > 1 or not isinstance(named_zone := zone_of(named), ZoneInfo):
            grid.refuse(positions[-1], np.ones(1), "does not name one known time zone for all rows.")
        grid.zone = named_zone
        if texts in ([""], ["ET"]):
            return pd.DatetimeIndex(wall)
    offsets = np.array([offset_seconds(text) for text in texts])[codes]
    if np.isnan(offsets).all() and (texts == [""] or options.timezone):
        return pd.DatetimeIndex(wall)
    if np.isnan(offsets).any():
        fix = f"Give every row a numeric offset, or none and {option('timezone', 'ZONE')}."
        grid.refuse(positions[-1], np.isnan(offsets), f"has no time zone that can be relied on. {fix}")
    times = with_offsets(wall, offsets)
    return times.tz_convert(grid.zone) if places != [""] else times


def _from_numbers(
    grid: Grid, position: int, values: np.ndarray, is_date: bool, options: ReadOptions
) -> pd.DatetimeIndex:
    typical = float(np.median(np.abs(values)))
    if typical >= 1e8 or (values.min() < -1e5 and not is_date) or (is_date and values.max() > 1e8):
        unit = ("s", "ms", "us", "ns")[sum(typical >= bound for bound in (1e10, 1e13, 1e16))]
        ordered = np.sort(values.astype(np.float64))
        if (gaps := np.diff(ordered, append=ordered[-1])).max() > max(0.5 * typical, 0.9 * np.ptp(ordered)) and len(
            values
        ) > 3:
            wrong = (values > ordered[gaps.argmax()]) != (gaps.argmax() < len(values) / 2)
            grid.refuse(position, wrong, f"is not an epoch time in the unit of the other rows ({unit}).")
        scale = 1000 ** ("ns", "us", "ms", "s").index(unit)
        if (wrong := np.abs(values.astype(np.float64)) * scale > 8e18).any():
            grid.refuse(position, wrong, _NOT_A_TIME)
        if values.dtype.kind == "i":
            return pd.DatetimeIndex((values.astype(np.int64) * scale).view("datetime64[ns]"), tz="UTC")
        return pd.to_datetime(values, unit=unit, utc=True).round("us")
    seconds = values * 86_400
    days_with_times = (values % 1).any() and np.abs(seconds - seconds.round()).max() < 0.01
    if (is_date or days_with_times) and values.min() > 10_000 and values.max() < 80_000:
        grid.note("The dates were read as spreadsheet serial numbers.")
        return pd.to_datetime(values, unit="D", origin=grid.first_day).round("s")
    if is_date or values.min() < 0 or values.max() > _DAY_IN_MS:
        grid.refuse(position, np.ones(1), _NOT_A_TIME)
    day = file_day(grid, position, options)
    unit = "s" if values.max() <= 86_400 else "ms"
    grid.note(f"The times were read as {'seconds' if unit == 's' else 'milliseconds'} after midnight.")
    return pd.DatetimeIndex(day + pd.to_timedelta(values, unit=unit))


def _from_iso(cells: pd.Series) -> pd.DatetimeIndex | None:
    """The usual form, in one pass; None as soon as any cell differs."""
    if not (first := _ISO.fullmatch(cells.iloc[0])):
        return None
    texts = pa.chunked_array(pa.array(cells))
    try:
        times = texts.cast(pa.timestamp("ns", "UTC" if first[1] else None)).to_numpy()
    except pa.ArrowInvalid:
        return None
    if first[1] in (None, "Z"):
        is_utc = not first[1] or pc.all(pc.ends_with(texts, "Z")).as_py()
        return pd.DatetimeIndex(times, tz="UTC" if first[1] else None) if is_utc else None
    zones, codes = _distinct(
        pc.binary_slice(texts.cast(pa.large_binary()), -6, 1 << 30).combine_chunks().cast(pa.large_string())
    )
    offsets = np.array([offset_seconds(zone) for zone in zones])[codes]
    return None if np.isnan(offsets).any() else with_offsets(times + (offsets * 1e9).astype("timedelta64[ns]"), offsets)


def _in_nanoseconds(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Times in nanoseconds. ``as_unit`` checks each row for overflow, which takes as long as reading it."""
    scale = pd.Timedelta(1, times.unit).value
    if scale == 1 or np.abs(times.asi8).max() > 9e18 / scale:
        return times.as_unit("ns")
    return pd.DatetimeIndex(
        times.asi8 * scale, dtype=pd.DatetimeTZDtype("ns", times.tz) if times.tz else "datetime64[ns]"
    )


def _whole_numbers(column: pd.Series) -> np.ndarray | None:
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64 if (column.dtype.kind == "f" and (column % 1).any()) else np.int64)
    with suppress(pa.ArrowInvalid):
        return pa.array(column).cast(pa.int64()).to_numpy() if is_text(column) else None
    return None


def _after_midnight(grid: Grid, values: np.ndarray) -> pd.TimedeltaIndex | None:
    """The numbers as time since midnight, or None where they read as hhmm or hhmmss, with or without milliseconds."""
    in_ms = values.max() >= 1_000_000
    clock = values // 1000 if in_ms else values
    if (
        values.max() > _DAY_IN_MS
        or clock.max() < 10_000
        or ((clock % 100 >= 60) | (clock // 100 % 100 >= 60)).mean() < 0.1
    ):
        return None
    grid.note(f"The times were read as {'milliseconds' if in_ms else 'seconds'} after midnight.")
    return pd.to_timedelta(values, unit="ms" if in_ms else "s")


def parse_times(grid: Grid, positions: list[int], is_date: bool, options: ReadOptions) -> pd.DatetimeIndex:
    """The rows' times, in the file's order and zone. ``is_date`` says that the first column is named as a date."""
    column = grid.columns[positions[0]]
    alone = len(positions) == 1
    if not is_text(column) and column.hasnans:
        grid.refuse(positions[0], column.isna(), _NOT_A_TIME)
    if column.dtype.kind == "M" and alone:
        return _in_nanoseconds(pd.DatetimeIndex(column))
    if alone and is_text(column) and (times := _from_iso(column)) is not None:
        return times
    values = _whole_numbers(column) if alone or not is_text(column) else None
    cells = column.astype(TEXT) if values is None or is_text(column) else pd.Series(values[:500], dtype=TEXT)
    head = cells.iloc[:500]
    compact = (
        head.str.fullmatch(r"(?:1[89]|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d(?:\d{3}|\.\d+)?)?)?").mean() > 0.9
    )
    compact |= is_date and len(head) > 0 and len(head.iloc[0]) == 7 and counts_from_1911(head.tolist())
    compact |= head.str.fullmatch(r"\d{6}").all() and (is_date or _holds_numeric_dates(column))
    if alone and not compact and head.str.fullmatch(_NUMBER).mean() > 0.5:
        if values is None and not (numeric := cells.str.fullmatch(_NUMBER)).all():
            grid.refuse(positions[0], ~numeric, _NOT_A_TIME)
        values = cells.to_numpy(np.float64) if values is None else values
        return _in_nanoseconds(_from_numbers(grid, positions[0], values, is_date, options))
    cells = cells if len(cells) == len(column) else pd.Series(values, dtype=TEXT)
    if len(positions) == 2:
        clock = grid.columns[positions[1]]
        clock = (clock if is_text(clock) else clock.astype("Int64")).astype(TEXT).fillna("")
        if (clock == "").any():
            grid.refuse(positions[1], clock == "", _NOT_A_TIME)
        if clock.str.isdigit().all():
            if (after_midnight := _after_midnight(grid, clock.astype(np.int64).to_numpy())) is not None:
                return parse_times(grid, positions[:1], True, options).normalize() + after_midnight
            width = 4 if (longest := clock.str.len().max()) <= 4 else 6 if longest <= 6 else 9
            digits = clock.str.zfill(width) + "0" * (9 - width)
            clock = digits.str[:2] + ":" + digits.str[2:4] + ":" + digits.str[4:6] + "." + digits.str[6:]
        cells = cells.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + " " + clock
    return _from_text(grid, positions, cells, options).as_unit("ns")

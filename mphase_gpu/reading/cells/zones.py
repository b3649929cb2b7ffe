"""Putting times into a zone."""

from __future__ import annotations

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from ...support.zones import zone_of

_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONE_HOURS |= {
    "CDT": -5,
    "MDT": -6,
    "PDT": -7,
    "MSK": 3,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
}
_EXCHANGE_ZONES = (
    "America/New_York",
    "America/Chicago",
    "Europe/London",
    "Europe/Berlin",
    "Australia/Sydney",
)
_OTHER_ZONES = (  # of exchanges whose clocks change, or once did
    *(f"Europe/{city}" for city in ("Helsinki", "Istanbul", "Moscow")),
    *(f"Asia/{city}" for city in ("Jerusalem", "Beirut", "Amman", "Tehran", "Karachi")),
    *(f"America/{city}" for city in ("Denver", "Los_Angeles", "Mexico_City", "Sao_Paulo", "Santiago")),
    *("America/Argentina/Buenos_Aires", "Africa/Cairo", "Africa/Casablanca", "Australia/Adelaide", "Pacific/Auckland"),
)
_ZONE_NAMES = {"ET": 0, "EST": 0, "EDT": 0, "CT": 1, "CET": 3, "CEST": 3, "MEZ": 3}  # among the exchanges' zones
Zone = str | datetime.tzinfo


def offset_seconds(zone: str) -> float:
    if match := re.search(r"([-+])(\d\d):?(\d\d)?$", zone):
        return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * _ZONE_HOURS.get(zone, np.nan)


def with_offsets(wall: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
    """The times in a zone whose offsets these are throughout, since its days are the sessions."""
    times = pd.DatetimeIndex(wall - (offsets * 1e9).astype("timedelta64[ns]"), tz="UTC")
    if not offsets.any():
        return times
    # Both sides of every change, and enough rows between them to meet any change that the file lacks.
    changes = np.flatnonzero(np.diff(offsets))
    rows = np.concatenate([changes, changes + 1, np.arange(0, len(wall), len(wall) // 2000 + 1), [len(wall) - 1]])
    sample = times[rows]

    def fits(zone: str) -> bool:
        return np.array_equal(sample.tz_convert(zone).tz_localize(None).to_numpy(), wall[rows])

    if zone := next(filter(fits, _EXCHANGE_ZONES), None):
        return times.tz_convert(zone)
    if not len(changes):
        return times.tz_convert(datetime.timezone(datetime.timedelta(seconds=int(offsets[0]))))
    if zone := next(filter(fits, _OTHER_ZONES), None):
        return times.tz_convert(zone)
    return pd.DatetimeIndex(wall) if _is_daily(times) else times  # a daily bar keeps its date


def zone_in_name(name: str) -> Zone | None:
    """The zone that a column's name gives, as in "Gmt time", "Date (UTC+3)" or "time (America/New_York)"."""
    if match := re.search(
        r"(?i)(?<![a-z])(?:utc|gmt)(?:\s?([-+])(\d\d?)(?::?([0-5]\d))?)?(?![a-z])|UTC$|^(?:utc|gmt)(?=time|date)", name
    ):
        return zone_of(f"{match[1]}{int(match[2]):02}:{match[3] or '00'}" if match[1] and int(match[2]) < 15 else "UTC")
    if (match := re.search(r"[A-Za-z]+/[\w/]+", name)) and isinstance(zone := zone_of(match[0]), zoneinfo.ZoneInfo):
        return zone
    words = [word for word in re.split(r"[\W_]+", name.upper()) if word in _ZONE_NAMES]
    return _EXCHANGE_ZONES[_ZONE_NAMES[words[0]]] if words and " et " not in name else None


def _is_daily(times: pd.DatetimeIndex) -> bool:
    steps = np.abs(np.diff(times.values[:2000]))
    steps = np.sort(steps[steps > np.timedelta64(0)])
    return bool(len(steps) and steps[len(steps) // 4] >= np.timedelta64(20, "h"))


def _first_pass(wall: pd.DatetimeIndex, repeated: np.ndarray) -> np.ndarray:
    """Which rows of an hour that the clocks repeat are in summer time. ``wall`` is one symbol's, unsorted."""
    summer = np.ones(len(wall), bool)
    rows = np.flatnonzero(repeated)[:: -1 if wall[0] > wall[-1] else 1]
    for day in wall[rows].normalize().unique():
        of_day = rows[wall[rows].normalize() == day]
        turned = np.cumsum(np.diff(wall[of_day].asi8, prepend=wall[of_day].asi8[0]) < 0) > 0
        summer[of_day] = ~turned if turned.any() else ~wall[of_day].duplicated()
    return summer


def localize(times: pd.DatetimeIndex, zone: Zone) -> pd.DatetimeIndex:
    """Times with a zone are converted, and others are taken to be in it. Daily bars keep their dates."""
    if times.tz is zone:
        return times
    if times.tz is not None:
        moved = times.tz_convert(zone)
        wall = times.tz_localize(None)
        if not _is_daily(times):
            return moved
        local = moved.tz_localize(None)
        if (local == local.normalize()).all() or (
            (local.normalize() == wall.normalize()).all() and (wall != wall.normalize()).any()
        ):
            return moved
        times = wall.normalize()
    if _is_daily(times):
        return times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    localized = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if localized.hasnans:
        localized = times.tz_localize(zone, ambiguous=_first_pass(times, localized.isna()), nonexistent="NaT")
    if localized.hasnans:
        raise ValueError(f"{times[localized.isna()][0]} does not exist in {zone}: the file is in another zone.")
    return localized

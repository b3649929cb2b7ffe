"""Time zones as text that any machine can read back, and their offsets from UTC."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from bisect import bisect
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = 86_400  # seconds
_ERA = 365 * _DAY
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):(\d\d)(?::(\d\d))?")


def zone_text(zone: Any) -> str:
    """An IANA name or a fixed offset. A zone that is neither, such as a bare rule, becomes UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    if isinstance(name, str) and isinstance(zone_of(name := name.split("zoneinfo/")[-1]), zoneinfo.ZoneInfo):
        return name
    offset = zone.utcoffset(None)
    return str(datetime.timezone(offset)) if offset else "UTC"


def zone_of(text: str) -> datetime.tzinfo:
    """UTC for a text that names no zone known here, which keeps the instants."""
    if match := _OFFSET.fullmatch(text):
        size = datetime.timedelta(hours=int(match[2]), minutes=int(match[3]), seconds=int(match[4] or 0))
        return datetime.timezone(size if match[1] == "+" else -size)
    if text != "UTC":
        with suppress(LookupError, ValueError, OSError):
            return zoneinfo.ZoneInfo(text)
    return datetime.UTC


@cache
def _changes_in(zone: datetime.tzinfo, era: int) -> list[tuple[int, int]]:
    """The era's first second and each at which the offset changes, with that offset. None changes twice in a day."""

    def offset_at(second: int) -> int:
        offset = (_EPOCH + datetime.timedelta(seconds=second)).astimezone(zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    changes = [(era * _ERA, offset_at(era * _ERA))]
    for day in range(era * _ERA, (era + 1) * _ERA, _DAY):
        if (later := offset_at(day + _DAY)) != changes[-1][1]:
            changes.append((day + bisect(range(day, day + _DAY), False, key=lambda at: offset_at(at) == later), later))
    return changes


@lru_cache(256)
def _changes(zone: datetime.tzinfo, first_era: int, last_era: int) -> np.ndarray:
    return np.array([change for era in range(first_era, last_era + 1) for change in _changes_in(zone, era)]).T


def utc_offsets(ticks: np.ndarray, zone: datetime.tzinfo, per_second: int = 10**9) -> np.ndarray:
    """The zone's offset at each instant, in ticks. pandas asks the zone row by row, or takes 0.3 ms to begin."""
    if not len(ticks):
        return np.zeros(0, np.int64)
    seconds, offsets = _changes(zone, *(int(tick) // per_second // _ERA for tick in (ticks.min(), ticks.max())))
    changes = seconds[1:].clip(max=2**63 // per_second - 1) * per_second
    if (ticks[1:] >= ticks[:-1]).all():  # then the few changes are searched for, and not the many ticks
        return (offsets * per_second).repeat(np.diff(np.searchsorted(ticks, changes), prepend=0, append=len(ticks)))
    return (offsets * per_second).take(np.searchsorted(changes, ticks, "right"))

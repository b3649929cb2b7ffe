"""Time zones as text that any machine can read back."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Any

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

"""Records that there is one of for each stock."""

from __future__ import annotations

from typing import Any, TypeVar

_Record = TypeVar("_Record")


def altered(record: _Record, **changes: Any) -> _Record:
    """``dataclasses.replace`` for one that checks nothing. That takes ten times as long, and most of a live update."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy

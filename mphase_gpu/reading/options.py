"""What a user can say about a file that it does not say itself."""

from __future__ import annotations

import codecs
import datetime
import zoneinfo
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from ..support.checks import require


def option(name: str, value: str) -> str:
    """An option as both the command and Python spell it."""
    return f"--{name.replace('_', '-')} {value} (in Python, {name}={value!r})"


@dataclass(frozen=True)
class ReadOptions:
    names: Sequence[str] | str | None = None
    date: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        require(self.date_order in (None, "dmy", "mdy", "ymd"), "date_order", "dmy, mdy or ymd", self.date_order)
        require(self.decimal in (None, ".", ","), "decimal", "'.' or ','", self.decimal)
        for name, check, wanted in (
            ("date", datetime.date.fromisoformat, "a day such as 2024-03-15"),
            ("encoding", codecs.lookup, "a known encoding, such as utf-8 or cp1252"),
            ("timezone", zoneinfo.ZoneInfo, "a zone name, such as America/New_York or UTC"),
        ):
            try:
                if getattr(self, name) is not None:
                    check(getattr(self, name))
            except (ValueError, LookupError, OSError, TypeError):
                require(False, name, wanted, getattr(self, name))

    def overridden_by(self, later: ReadOptions) -> ReadOptions:
        """The options for a later file. The first file's day is the one thing that it cannot share."""
        given = {name: value for name, value in asdict(later).items() if value is not None or name == "date"}
        return replace(self, **given)

    @property
    def column_names(self) -> list[str] | None:
        names = self.names.split(",") if isinstance(self.names, str) else self.names
        return None if names is None else [name.strip() for name in names]


@dataclass(frozen=True)
class Learned:
    """What a first file showed, and a later one's few rows may not. Saved with a model, so part of that format."""

    header: list[str] | None = None  # of a file whose columns were told by their values; empty if it had none
    names: list[str] | None = None  # under which those columns are read
    date_order: str | None = None
    decimal: str | None = None
    naive_zone: str | None = None  # of times with no offset, where that is not the exchange's
    are_trades: bool = False

    def under(self, options: ReadOptions) -> ReadOptions:
        return ReadOptions(date_order=self.date_order, decimal=self.decimal).overridden_by(options)

"""How the command makes X from a file, recorded so that new files can be prepared alike."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..reading.options import Learned, ReadOptions
from ..reading.sessions import parse_hours
from ..support.checks import require
from .daily_shape import Profile


@dataclass(frozen=True)
class Recipe:
    """Saved with a model, so its fields are part of that format."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    columns: list[str] | None = None  # a table's own columns, as they are
    joint: bool = False
    hours: str = "auto"
    resample: str | None = None
    deseasonalize: bool | None = None  # None: where there is a daily shape, and days enough to learn it
    concat: bool = False
    # What the first preparation settled:
    features: list[str] | None = None
    profile: Profile | None = None
    bar_seconds: float | None = None
    zone: str | None = None
    thin: bool | None = None  # whether the bars had too few ranges to use
    learned: Learned | None = None

    def __post_init__(self) -> None:
        if self.hours not in ("auto", "all", "us"):
            parse_hours(self.hours)
        known = self.resample is None or re.fullmatch(r"[1-9]\d*(s|min|h|D)", self.resample) is not None
        require(known, "resample", "a length such as 30s, 5min, 1h or 1D", self.resample)
        if self.joint and self.columns:
            raise ValueError("--joint decodes returns, and --columns a table's own columns. Choose one.")

    def to_dict(self) -> dict[str, Any]:
        """``asdict`` would copy a profile number by number."""
        return asdict(replace(self, profile=None)) | {"profile": self.profile}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Recipe:
        learned = Learned(**saved["learned"]) if saved.get("learned") else None
        return replace(cls(**saved), reading=ReadOptions(**saved["reading"]), learned=learned)

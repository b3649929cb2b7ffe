"""How X is made from bars, recorded so that new bars can be prepared alike."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..panel.clock import TICKS_A_DAY
from ..panel.times import parse_hours
from ..reading.options import Learned, ReadOptions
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
    uses_spans: bool = False  # whether stale prices are left out, and a return of several days is scaled to one

    def __post_init__(self) -> None:
        if self.hours not in ("auto", "all", "us"):
            parse_hours(self.hours)
        known = self.resample is None or re.fullmatch(r"[1-9]\d*(s|min|h|D)", self.resample) is not None
        require(known, "resample", "a length such as 30s, 5min, 1h or 1D", self.resample)
        if self.joint and self.columns:
            raise ValueError("--joint decodes returns, and --columns a table's own columns. Choose one.")

    @property
    def bar_ticks(self) -> int:
        return round(self.bar_seconds * 1e9) if self.bar_seconds else TICKS_A_DAY

    @property
    def resample_ticks(self) -> int:
        return pd.Timedelta(self.resample).value if self.resample else 0

    @property
    def makes_daily_bars(self) -> bool:
        return self.resample_ticks >= TICKS_A_DAY

    def to_dict(self) -> dict[str, Any]:
        """The recipe in the terms of JSON."""
        profile = self.profile and {name: sizes.tolist() for name, sizes in self.profile.items()}
        return json.loads(json.dumps(replace(self, profile=None), default=vars)) | {"profile": profile}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Recipe:
        learned = Learned(**saved["learned"]) if saved.get("learned") else None
        profile = saved.get("profile") and {name: np.asarray(sizes) for name, sizes in saved["profile"].items()}
        nested: dict[str, Any] = {"reading": ReadOptions(**saved["reading"]), "learned": learned, "profile": profile}
        return cls(**saved | nested)

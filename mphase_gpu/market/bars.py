"""``Bars``: many stocks as they were read, before anything is made of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from ..estimator.frames import on_device
from ..panel.panel import Panel, side_by_side
from ..reading.options import Learned

PRICES = ("open", "high", "low", "close")
ACTIVITY = ("volume", "trades")
PRICE = "(price)"  # the close of each row; in a table, beside the columns that are decoded


class Digest(TypedDict):
    """What a stock was read from. The same digest again means that there is nothing to do."""

    files: list[list[str]]  # each one's name and SHA-256
    symbol: str | None


@dataclass
class Provenance:
    """Who a stock is, where its bars came from, and what the stages have had to say of them."""

    name: str
    folder: str = ""
    key: int | None = None  # the name, where the caller's was a number
    symbol: str | None = None
    input: Digest | None = None
    n_rows: int = 0  # as they were read
    learned: Learned = Learned()  # noqa: RUF009 (it is frozen)
    is_adjusted: bool = False
    traded: tuple[int, int] | None = None  # the ticks of the first and the last trade, where the rows were trades
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None  # a stage that fails a stock sets this, and goes on with the others

    def fail(self, error: Exception | str) -> None:
        """The first cause is the one to tell."""
        self.error = self.error or (ValueError(error) if isinstance(error, str) else error)


@dataclass(frozen=True)
class Bars:
    """The panel's stocks are those of ``sources``. For a joint decode they are its ``series``, with one source."""

    panel: Panel
    sources: list[Provenance]
    is_table: bool = False  # whether the columns are decoded as they are
    series: list[str] | None = None

    def __len__(self) -> int:
        return len(self.sources)

    def source_of(self, stock: int | np.integer) -> Provenance:
        """The source of one of the panel's stocks."""
        return self.sources[0 if self.series else stock]

    def for_series(self, by_source: np.ndarray) -> np.ndarray:
        """A value for each of the panel's stocks."""
        return by_source.repeat(len(self.series)) if self.series else by_source

    def take(self, stocks: np.ndarray | Sequence[int]) -> Bars:
        if self.series and len(stocks):
            return self
        return Bars(self.panel.take(stocks), [self.sources[stock] for stock in stocks], self.is_table)

    def sound(self) -> Bars:
        """The bars without the stocks that have failed."""
        return self.take([stock for stock, source in enumerate(self.sources) if not source.error])

    def with_panel(self, panel: Panel) -> Bars:
        return replace(self, panel=panel)


def piece_rows(panel: Panel | None = None) -> int:
    """The rows that go through the stages together. On the host, their many passes should stay in the cache."""
    return 1 << 24 if panel is not None and on_device(panel.like) else 1 << 18


def by_kind(many: Iterable[Bars]) -> list[Bars]:
    """Join the bars that can share a panel: those with the same zone and columns, in the same place."""
    pieces = defaultdict[object, list[Bars]](list)
    sizes = Counter[object]()
    for bars in filter(len, many):
        panel = bars.panel
        kind = panel.clock.zone, tuple(panel.columns), bars.is_table, str(getattr(panel.like, "device", "cpu"))
        pieces[id(bars) if bars.series else (kind, sizes[kind] // piece_rows(panel))].append(bars)
        sizes[kind] += panel.layout.n_rows
    return [
        replace(
            same[0],
            panel=side_by_side([bars.panel for bars in same]),
            sources=[source for bars in same for source in bars.sources],
        )
        for same in pieces.values()
    ]

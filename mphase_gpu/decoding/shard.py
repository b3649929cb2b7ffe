"""``Shard``: all that is known of some decoded stocks. They share a zone, and are all intraday or none is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from ..backends.groups import joined, take
from ..market.bars import Digest
from ..market.forecasting.carry import Memory
from ..market.preparation import Tail
from ..panel.panel import side_by_side
from ..reading.options import Learned
from .models import Models
from .rows import Rows


class Change(TypedDict):
    tick: int
    from_phase: int
    to_phase: int
    probability: float


@dataclass(frozen=True)
class Update:
    """What one run added to a stock."""

    input: Digest | None = None
    refit: bool = False
    rows: int = 0
    changes: list[Change] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def followed_by(self, later: Update) -> Update:
        return replace(
            later,
            rows=self.rows + later.rows,
            changes=self.changes + later.changes,
            notes=self.notes + later.notes,
            warnings=self.warnings + later.warnings,
        )


@dataclass(frozen=True)
class Stock:
    """A store keeps these fields by their names, so they are part of its format."""

    name: str
    folder: str  # which also tells it from any other stock of its market
    key: int | None  # the name, where the caller's was a number
    symbol: str | None
    input: Digest
    learned: Learned
    decoded: list[str]  # columns, as is the next
    described: list[str]  # none if the first release stored the stock, which kept no rows
    n_phases: int  # with the stand-in of a model that has one phase, once a row has been in it
    backend: str
    rows_dropped: int
    notes: list[str]
    warnings: list[str]
    has_prices: bool  # which a table has not, even where it has a close for the forecast of risk
    n_fits: int = 0  # before this one
    n_nights: int = 0  # that have changed it since its fit
    n_kept: int = 0  # rows that the last of them left as they were
    price_scale: float = 1.0  # by which the stored prices are multiplied, for the dividends since
    rescaled_in: int = 0  # the last night that changed the values of earlier rows
    last_trade: int | None = None  # its tick, where the rows are made of trades
    doubted: int | None = None  # the tick of a bar that came again, and may have been a dividend
    update: Update | None = None  # the last
    spreads: list[list[float]] | None = None  # by phase and column: all that the first release kept of the rows

    @property
    def own_name(self) -> Any:
        return self.name if self.key is None else self.key

    @property
    def concerns(self) -> list[str]:
        return list(dict.fromkeys(self.warnings + (self.update.warnings if self.update else [])))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Stock:
        update = saved["update"] and Update(**saved["update"])
        nested: dict[str, Any] = {"learned": Learned(**saved["learned"]), "update": update}
        return cls(**saved | nested)


@dataclass
class Standing:
    """(S,) each: where the stocks stand. A part that has seen fewer rows than a stock has is caught up when wanted."""

    n_labels_seen: np.ndarray
    first_tick: np.ndarray  # of the rows that have a phase, as are the next five
    last_tick: np.ndarray
    n_labelled: np.ndarray
    n_volatile: np.ndarray
    n_switches: np.ndarray
    phase: np.ndarray
    probability: np.ndarray  # of that phase
    since_row: np.ndarray  # at which it began, in hindsight
    since_tick: np.ndarray
    known_tick: np.ndarray  # the first from then on at which an online label showed it
    is_known: np.ndarray  # whether later rows can no longer move that
    n_risks_seen: np.ndarray
    risk_first_row: np.ndarray  # the memory of the forecast stands for the rows from here
    risk_next_row: np.ndarray  # up to here
    volatility: np.ndarray  # a year; NaN with no prices or too few, as is the next
    value_at_risk: np.ndarray

    @classmethod
    def unseen(cls, n_stocks: int) -> Standing:
        kinds = dict.fromkeys(("probability", "volatility", "value_at_risk"), float) | {"is_known": bool}
        return cls(*(np.zeros(n_stocks, kinds.get(each.name, np.int64)) for each in fields(cls)))

    def copy(self) -> Standing:
        return Standing(**{name: values.copy() for name, values in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Shard:
    stocks: list[Stock]
    models: Models
    rows: Rows
    tail: Tail
    standing: Standing
    risk_memory: Memory
    is_intraday: bool
    series: list[str] | None = None  # of a joint decode, which is one stock. Its tail is of these.

    def __len__(self) -> int:
        return len(self.stocks)

    @property
    def zone(self) -> str:
        return self.rows.fitted.clock.zone

    @property
    def everyone(self) -> np.ndarray:
        return np.arange(len(self))

    @cached_property
    def n_phases(self) -> np.ndarray:
        return np.array([stock.n_phases for stock in self.stocks])

    @property
    def n_chances(self) -> int:
        """The most probabilities that a row has. A stock with one phase has that of its stand-in too."""
        return max(int(self.n_phases.max()), 2)

    @property
    def kind(self) -> object:
        """Shards of one kind can be joined."""
        if self.series:
            return id(self)
        fitted = self.rows.fitted
        columns = frozenset(name for name in fitted.columns if not name.startswith("(probability"))
        return self.zone, self.is_intraday, columns, str(getattr(fitted.like, "device", "cpu"))

    def take(self, stocks: np.ndarray) -> Shard:
        if len(stocks) == len(self):
            return self
        return replace(
            self,
            stocks=[self.stocks[at] for at in stocks],
            models=Models.of([self.models.each[at] for at in stocks]),
            rows=self.rows.take(stocks),
            tail=self.tail.take(stocks),
            standing=take(self.standing, stocks),
            risk_memory={name: state[stocks] for name, state in self.risk_memory.items()},
        )


def joined_shards(shards: Sequence[Shard]) -> Shard:
    if len(shards) == 1:
        return shards[0]

    def memory_of(shard: Shard, name: str, like: np.ndarray) -> np.ndarray:
        return shard.risk_memory.get(name, np.zeros((len(shard), *like.shape[1:]), like.dtype))

    states = {name: state for shard in shards for name, state in shard.risk_memory.items()}
    return replace(
        shards[0],
        stocks=[stock for shard in shards for stock in shard.stocks],
        models=Models.of([model for shard in shards for model in shard.models.each]),
        rows=Rows.joined([shard.rows for shard in shards]),
        tail=Tail(*(side_by_side(parts) for parts in zip(*(shard.tail for shard in shards), strict=True))),
        standing=joined([shard.standing for shard in shards]),
        risk_memory={
            name: np.concatenate([memory_of(shard, name, like) for shard in shards]) for name, like in states.items()
        },
    )

"""``State``: a whole market at one moment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder
from ..estimator.frames import to_host
from ..market.recipe import Recipe
from ..method.settings import make_generator
from ..panel.panel import Panel
from .models import Models
from .shard import Change, Shard, Stock, Update, joined_shards

SHARD_ROWS, SHARD_STOCKS = 1 << 21, 1024  # the most that are put in one shard
_MOST_SMALL_SHARDS = 4  # of a kind


@dataclass(frozen=True)
class Trouble:
    """Why a stock failed, or waits for history, or why its last update was refused."""

    name: str
    key: int | None
    status: str
    error: str
    input: str

    @property
    def own_name(self) -> Any:
        return self.name if self.key is None else self.key


class Digest(TypedDict):
    """What a page says of the links."""

    until: str  # the last time that was tested
    days: int
    stocks: int
    linked: int  # pairs
    beyond: int  # of those, the pairs that do more than follow the market
    groups: list[list[str]]
    leaders: dict[str, int]  # how many stocks each one leads
    shown: list[Any]  # rows of links.csv
    all: int  # the stocks of the market then, tested or not


class Tested(NamedTuple):
    """The links and groups, as of the last time that they were tested."""

    edges: pd.DataFrame  # the table of links.csv
    digest: Digest


@dataclass(frozen=True, eq=False)
class Regime:
    """The market's own phase. See ``regime``."""

    models: Models  # of one series
    ticks: np.ndarray  # (T,)
    moves: np.ndarray  # of the rows since the fit
    phases: np.ndarray  # (T,) int16
    chances: np.ndarray  # (k, T) float32
    zone: str
    is_intraday: bool
    correlation: float
    sizes: dict[str, float]  # by folder: the mean size of a stock's fitted returns
    basis: int  # it changes with the fits that this one rests on
    nights: dict[str, int]  # by folder: how many of a stock's it has taken in

    @property
    def n_fitted(self) -> int:
        return len(self.ticks) - len(self.moves)


class Place(NamedTuple):
    shard: Shard
    at: int

    @property
    def stock(self) -> Stock:
        return self.shard.stocks[self.at]


@dataclass(frozen=True, eq=False)
class State:
    """The dicts are by the stocks' folders."""

    settings: dict[str, Any]  # all that a result depends on, besides its input, as run.json has it
    shards: list[Shard] = field(default_factory=list)
    troubles: dict[str, Trouble] = field(default_factory=dict)
    waiting: dict[str, Panel] = field(default_factory=dict)  # the bars of new stocks that have too few
    untold: dict[str, Update] = field(default_factory=dict)  # news that a run found, and nobody has been given yet
    links: Tested | None = None
    regime: Regime | None = None  # as of the last time that it was wanted
    untold_regime: list[Change] = field(default_factory=list)

    @cached_property
    def places(self) -> dict[str, Place]:
        """Where each stock is, in the order of the folders."""
        by_folder = {stock.folder: Place(shard, at) for shard in self.shards for at, stock in enumerate(shard.stocks)}
        return dict(sorted(by_folder.items()))

    @cached_property
    def names(self) -> dict[str, Any]:
        """The caller's name for each stock; or if two share one, the folders."""
        names = {folder: place.stock.own_name for folder, place in self.places.items()}
        return names if len(set(map(str, names.values()))) == len(names) else {folder: folder for folder in names}

    @cached_property
    def order(self) -> np.ndarray:
        """Each stock's position among those of all the shards, in the order of ``places``."""
        folders = [stock.folder for shard in self.shards for stock in shard.stocks]
        return np.array(sorted(range(len(folders)), key=folders.__getitem__), np.int64)

    def of_all(self, part: str) -> np.ndarray:
        """A part of the shards' standing, in the order of ``places``."""
        return np.concatenate([getattr(shard.standing, part) for shard in self.shards] or [np.empty(0, int)])[
            self.order
        ]

    @property
    def recipe(self) -> Recipe:
        return Recipe.from_dict({name: value for name, value in self.settings.items() if name in _OF_THE_RECIPE})

    def decoder(self, backend: str) -> PhaseDecoder:
        parameters = {name: value for name, value in self.settings.items() if name not in (*_OF_THE_RECIPE, "format")}
        return PhaseDecoder(**parameters, backend=backend)

    def with_shards(self, new: Sequence[Shard]) -> State:
        """Their stocks take the place of any that are stored under the same folders."""
        folders = {stock.folder for shard in new for stock in shard.stocks}
        kept = [rest for shard in self.shards for rest in without(shard, folders)]
        waiting = {folder: bars for folder, bars in self.waiting.items() if folder not in folders}
        return replace(self, shards=[*kept, *new], waiting=waiting, links=None)


_OF_THE_RECIPE = [each.name for each in fields(Recipe)]


def settings_for(recipe: Recipe, model: PhaseDecoder, form: str) -> dict[str, Any]:
    """A run's settings, in the terms of JSON. Backends agree, so a run may be resumed on another."""
    parameters = {name: value for name, value in model.get_params().items() if name != "backend"}
    for name, value in parameters.items():
        if isinstance(value, np.random.Generator | np.random.RandomState):
            parameters[name] = int(make_generator(value).integers(1 << 31))
        elif name in ("centers", "transition") and value is not None:
            parameters[name] = np.asarray(to_host(value), float).tolist()
        elif isinstance(value, np.generic):
            parameters[name] = value.item()
    asked = {name: value for name, value in recipe.to_dict().items() if name != "uses_spans"}
    return asked | parameters | {"format": form}


def without(shard: Shard, folders: Collection[str]) -> list[Shard]:
    """The shard of its other stocks, if it has any."""
    others = np.flatnonzero([stock.folder not in folders for stock in shard.stocks])
    return [shard.take(others)] if len(others) else []


def compacted(shards: Sequence[Shard]) -> Iterator[Shard]:
    """Each listing or refit adds a shard, and an update pays for each. So small ones are joined once they are many."""
    small = defaultdict[object, list[Shard]](list)
    for shard in shards:
        if shard.rows.counts.sum() < SHARD_ROWS / 4 and len(shard) < SHARD_STOCKS / 4:
            small[shard.kind].append(shard)
        else:
            yield shard
    for same in small.values():
        if len(same) <= _MOST_SMALL_SHARDS:
            yield from same
            continue
        fullness = np.cumsum([max(shard.rows.counts.sum() / SHARD_ROWS, len(shard) / SHARD_STOCKS) for shard in same])
        numbers = (fullness / 0.75).astype(int)
        for number in np.unique(numbers):
            yield joined_shards([same[at] for at in np.flatnonzero(numbers == number)])

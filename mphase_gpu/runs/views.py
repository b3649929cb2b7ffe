"""A market's state as the frames that a ``Market`` offers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..decoding.alignment import as_times, by_time
from ..decoding.rows import PHASE, chance_name, chances_of
from ..decoding.shard import Shard
from ..decoding.state import Regime, State, Tested
from ..export.stock_files import PROBABILITY
from ..export.summary import significant
from ..panel.clock import Clock
from ..panel.panel import Panel
from .upgrading import LINK_COLUMNS


def stock_index(state: State) -> pd.Index:
    return pd.Index(list(state.names.values()), name="stock")


def today(state: State) -> pd.DataFrame:
    """The shards have all of their standing."""
    zones = [place.shard.zone for place in state.places.values()]
    times = {
        name: as_times(state.of_all(f"{part}_tick"), zones)
        for name, part in (("time", "last"), ("since", "since"), ("known_since", "known"))
    }
    numbers = {
        name: np.array(significant(state.of_all(name)), float)
        for name in ("probability", "volatility", "value_at_risk")
    }
    order = ["time", "phase", "probability", "since", "known_since", "volatility", "value_at_risk"]
    return pd.DataFrame(times | numbers | {"phase": state.of_all("phase")}, columns=order).set_axis(stock_index(state))


def wide_labels(state: State, panels: Iterable[Panel], name: str) -> pd.DataFrame:
    times, grid = by_time(state, panels, name, -1)
    columns = dict(enumerate(map(pd.arrays.IntegerArray, grid, grid < 0)))
    return pd.DataFrame(columns, times, copy=False).set_axis(stock_index(state), axis=1)


def phases(state: State) -> pd.DataFrame:
    return wide_labels(
        state, (shard.rows.read(shard.everyone, names=[PHASE]).on_host() for shard in state.shards), PHASE
    )


def _chance_of_the_highest(shard: Shard) -> Panel:
    """Each row's chance of the highest phase. That of a stock with one phase is its stand-in."""
    rows = shard.rows.read(shard.everyone, names=[PHASE, *map(chance_name, range(shard.n_chances))]).on_host()
    highest = rows.layout.spread(np.maximum(shard.n_phases - 1, 1))
    chances = np.take_along_axis(chances_of(rows, shard.n_chances), highest[None], 0)[0]
    return rows.with_columns({"volatile": np.where(rows[PHASE] < 0, np.nan, chances)})


def wide(state: State, panels: list[Panel], name: str) -> pd.DataFrame:
    """Time by stock, from a column of each shard's rows."""
    times, grid = by_time(state, panels, name, np.nan)
    return pd.DataFrame(grid.T, times, stock_index(state), copy=False)


def volatile(state: State) -> pd.DataFrame:
    return wide(state, list(map(_chance_of_the_highest, state.shards)), "volatile")


def regime(state: Regime) -> pd.DataFrame:
    chances = state.chances / state.chances.sum(axis=0, dtype=float)
    columns = {"phase": state.phases.astype(np.int64)} | {f"{PROBABILITY}{at}": line for at, line in enumerate(chances)}
    return pd.DataFrame(columns, Clock(state.ticks, state.zone).index)


def groups(state: State, tested: Tested | None) -> pd.Series:
    numbers = {
        name: at for at, names in enumerate(tested.digest["groups"] if tested else [], start=1) for name in names
    }
    return pd.Series([numbers.get(str(name)) for name in state.names.values()], stock_index(state), "Int64", "group")


def links(state: State, tested: Tested | None) -> pd.DataFrame:
    if not tested:
        return pd.DataFrame(columns=LINK_COLUMNS)
    keys: Mapping[str, Any] = {str(name): name for name in state.names.values()}
    named = {
        name: tested.edges[name].astype(str).map(lambda text: keys.get(text, text))
        for name in ("stock_a", "stock_b", "leader")
    }
    return tested.edges.assign(**named).reindex(columns=LINK_COLUMNS).reset_index(drop=True)


def changes(state: State) -> pd.DataFrame:
    """The changes of phase that have not been announced."""
    pending = [(folder, change) for folder in sorted(state.untold) for change in state.untold[folder].changes]
    zones = [state.places[folder].shard.zone for folder, _ in pending] or [shard.zone for shard in state.shards[:1]]
    columns = {
        "stock": [state.names[folder] for folder, _ in pending],
        "time": as_times(np.array([change["tick"] for _, change in pending], np.int64), zones),
        "from_phase": np.array([change["from_phase"] for _, change in pending], np.int64),
        "to_phase": np.array([change["to_phase"] for _, change in pending], np.int64),
        "probability": np.array([change["probability"] for _, change in pending], float),
    }
    return pd.DataFrame(columns)

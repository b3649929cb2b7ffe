"""One stock of a shard on the host, as its files and pages show it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder, record_of, with_record
from ..estimator.frames import Container
from ..estimator.groups import fresh_copy
from ..estimator.results import Segments, runs
from ..market.bars import PRICE
from ..market.daily_shape import without_daily_shape
from ..market.forecasting.variance import PLANS, every_forecast
from ..market.moves import RANGE
from ..market.preparation import is_evidence, plain_returns
from ..market.statistics import ByPhase
from ..panel.clock import Clock
from ..panel.panel import Columns
from .models import online_model
from .rows import PHASE, chance_name, chances_of
from .shard import Shard
from .standing import LEVEL, RISK_COLUMNS

SURE = 0.9  # a probability


def decoder_of(shard: Shard, stock: int, template: PhaseDecoder) -> PhaseDecoder:
    """A stock's model, with the labels of its fit.

    Its rows are those that the fit saw, so none in which the price did not trade.
    """
    record, recipe = shard.models.each[stock]
    rows = shard.rows.fitted.take([stock]).on_host()
    rows = rows.select(is_evidence(rows, [recipe]))
    chances = np.stack([rows[chance_name(phase)] for phase in range(record.fit.n_phases)], dtype=np.float32)
    fit = replace(record.fit, labels=np.array(rows[PHASE]), probabilities=chances if record.fit.model else None)
    if shard.stocks[stock].n_phases > fit.n_phases:
        fit = replace(fit, n_phases=2, model=online_model(record), probabilities=np.pad(chances, ((0, 1), (0, 0))))
    whole = replace(record, fit=fit, container=Container(rows.times(0)), preparation=recipe.to_dict())
    return with_record(fresh_copy(template), whole)


class History:
    """``shard`` has all of its standing. ``template`` has the market's parameters."""

    def __init__(self, shard: Shard, stock: int, template: PhaseDecoder) -> None:
        self.shard, self.place, self.template = shard, stock, template
        self.stock, self.recipe = shard.stocks[stock], shard.models.each[stock].recipe
        self.rows = shard.rows.read(np.array([stock])).on_host()
        self.phases, self.n_phases, self.decoded_names = self.rows[PHASE], self.stock.n_phases, self.stock.decoded
        self.n_fitted = int(shard.rows.n_fitted[stock])
        self.n_online = len(self.phases) - self.n_fitted

    @cached_property
    def model(self) -> PhaseDecoder:
        return decoder_of(self.shard, self.place, self.template)

    @cached_property
    def times(self) -> pd.Index:
        return self.rows.times(0)

    def time_at(self, tick: int) -> object:
        return Clock(np.array([tick]), self.shard.zone).index[0]

    def chances(self, rows: slice = slice(None)) -> np.ndarray:
        """(phases, rows); NaN for a row with a blank."""
        start, stop, _ = rows.indices(len(self.phases))
        chances = chances_of(self.rows.cut(np.zeros(1, np.int64), start, np.array([stop])), self.n_phases)
        chances[:, self.phases[rows] < 0] = np.nan
        return chances

    @cached_property
    def shown(self) -> Columns:
        """The columns that the statistics describe, without their daily shape. The first release kept none."""
        return without_daily_shape(self.rows, [self.recipe.profile], self.stock.described)

    @property
    def ranges(self) -> np.ndarray | None:
        return self.rows.columns.get(RANGE) if self.stock.has_prices else None

    @property
    def prices(self) -> np.ndarray | None:
        if not self.stock.has_prices:
            return None
        return self.rows[PRICE] if self.stock.price_scale == 1 else self.rows[PRICE] * self.stock.price_scale

    @property
    def returns(self) -> np.ndarray | None:
        """The returns of the close, with their daily shape."""
        return plain_returns(self.rows) if self.stock.described else None

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return pd.DataFrame({name: self.shown[name] for name in self.decoded_names}, self.times) if self.shown else None

    @cached_property
    def by_phase(self) -> ByPhase | None:
        return ByPhase(list(self.shown), self.shown.values(), self.phases) if self.shown else None

    @property
    def n_sure(self) -> int:
        lines = (self.rows[chance_name(phase)] for phase in range(self.n_phases))
        return sum(int(np.count_nonzero((line >= SURE) & (self.phases >= 0))) for line in lines)

    @cached_property
    def runs(self) -> Segments:
        return runs(self.phases, np.array([0, len(self.phases)]))

    @property
    def n_switches(self) -> int:
        return int(np.count_nonzero(np.diff(self.runs.phase)))

    @cached_property
    def present_runs(self) -> Segments:
        """The last runs that have one phase. Only a row with a blank can part them."""
        first = np.flatnonzero(np.diff(self.runs.phase, prepend=-1))[-1]
        return Segments(*(part[first:] for part in self.runs))

    @property
    def last_probabilities(self) -> np.ndarray:
        return self.chances(slice(self.runs.stop[-1] - 1, self.runs.stop[-1]))[:, 0]

    def forecast(self, steps: int) -> np.ndarray:
        chain = record_of(self.model).model.chain
        return chain.forecast(chain.after(self.last_probabilities), steps)

    def past_bounds(self) -> np.ndarray:
        """(rows,): the value at risk that was forecast after each row; NaN before the forecast's first row."""
        first = int(self.shard.standing.risk_first_row[self.place])
        n_rows = len(self.phases)
        rows = self.rows.only(RISK_COLUMNS).cut(np.zeros(1, np.int64), first, np.array([n_rows]))
        forecasts = every_forecast(rows, np.array([self.recipe.bar_ticks]), PLANS[self.shard.is_intraday], 1, LEVEL)
        return np.append(np.full(first, np.nan), forecasts["value_at_risk"])

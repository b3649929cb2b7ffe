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
from ..market.forecasting.variance import PLANS, every_forecast
from ..market.moves import SPAN
from ..market.preparation import is_evidence, plain_returns
from ..market.statistics import ByPhase
from ..market.totals import Totals
from ..panel.clock import Clock, moment
from ..panel.panel import Columns, Panel
from .models import online_model
from .rows import PHASE, chance_name, chances_of
from .shard import Shard
from .standing import LEVEL, RISK_COLUMNS
from .summing import count_sure, n_summed, shown_columns, stored_totals, totals_of


def decoder_of(shard: Shard, stock: int, template: PhaseDecoder) -> PhaseDecoder:
    """A stock's model, with the labels of its fit.

    Its rows are those that the fit saw, so none in which the price did not trade.
    """
    record, recipe, _ = shard.models.each[stock]
    chance_names = list(map(chance_name, range(record.fit.n_phases)))
    rows = shard.rows.fitted.only([PHASE, SPAN, *chance_names]).take([stock]).on_host()
    rows = rows.select(is_evidence(rows, [recipe]))
    chances = np.stack([rows[name] for name in chance_names], dtype=np.float32)
    fit = replace(record.fit, labels=np.array(rows[PHASE]), probabilities=chances if record.fit.model else None)
    if shard.stocks[stock].n_phases > fit.n_phases:
        fit = replace(fit, n_phases=2, model=online_model(record), probabilities=np.pad(chances, ((0, 1), (0, 0))))
    whole = replace(record, fit=fit, container=Container(rows.times(0)), preparation=recipe.to_dict())
    return with_record(fresh_copy(template), whole)


class History:
    """``shard`` has all of its standing. ``template`` has the market's parameters.

    A night's files need only the phases, the totals and the ``recent`` rows, so the others are read when wanted.
    """

    def __init__(self, shard: Shard, stock: int, template: PhaseDecoder) -> None:
        self.shard, self.place, self.template = shard, stock, template
        self.stock, self.recipe = shard.stocks[stock], shard.models.each[stock].recipe
        self.phases = shard.rows.phases_of(stock)
        self.n_phases = self.stock.n_phases
        self.decoded_names = self.stock.decoded
        self.n_fitted = int(shard.rows.n_fitted[stock])
        self.n_online = len(self.phases) - self.n_fitted
        self._n_summed = n_summed(shard, stock)

    @cached_property
    def rows(self) -> Panel:
        return self.shard.rows.read(np.array([self.place])).on_host()

    @cached_property
    def recent(self) -> Panel:
        """The rows after those that the totals stand for."""
        return self.shard.rows.read(np.array([self.place]), self._n_summed).on_host() if self._n_summed else self.rows

    def between(self, start: int, stop: int | None = None) -> Panel:
        rows, first = (self.recent, self._n_summed) if start >= self._n_summed else (self.rows, 0)
        stop = len(self.phases) if stop is None else stop
        if (start, stop) == (first, len(self.phases)):
            return rows
        return rows.cut(np.zeros(1, np.int64), start - first, np.array([stop - first]))

    @cached_property
    def model(self) -> PhaseDecoder:
        return decoder_of(self.shard, self.place, self.template)

    @cached_property
    def times(self) -> pd.Index:
        return self.rows.times(0)

    def clock_at(self, rows: np.ndarray | list[int]) -> Clock:
        return self.shard.rows.clock_at(self.place, np.asarray(rows))

    def moment(self, tick: int) -> str:
        return moment(tick, self.shard.zone, self.shard.is_intraday)

    def chances(self, rows: Panel) -> np.ndarray:
        """(phases, rows); NaN for a row with a blank."""
        chances = chances_of(rows, self.n_phases)
        if (is_blank := rows[PHASE] < 0).any():
            chances[:, is_blank] = np.nan
        return chances

    def shown_in(self, rows: Panel) -> Columns:
        return shown_columns(self.shard, self.place, rows)

    @cached_property
    def shown(self) -> Columns:
        return self.shown_in(self.rows)

    def prices_in(self, rows: Panel) -> np.ndarray | None:
        if not self.stock.has_prices:
            return None
        return rows[PRICE] if self.stock.price_scale == 1 else rows[PRICE] * self.stock.price_scale

    @property
    def returns(self) -> np.ndarray | None:
        """The returns of the close, with their daily shape."""
        return plain_returns(self.rows) if self.stock.described else None

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return pd.DataFrame({name: self.shown[name] for name in self.decoded_names}, self.times) if self.shown else None

    @cached_property
    def _totals(self) -> Totals | None:
        return (stored_totals(self.shard, self.place) or totals_of(self.shard, self.place)) if self._n_summed else None

    @cached_property
    def by_phase(self) -> ByPhase | None:
        if not (shown := self.shown_in(self.recent)):
            return None
        by_phase = ByPhase(list(shown), shown.values(), self.runs, self._totals)
        if self._totals and not self._totals.tails.still_hold(*by_phase.overall.mean_and_spread()):
            return ByPhase(list(shown), shown.values(), self.runs, totals_of(self.shard, self.place, by_phase.overall))
        return by_phase

    @property
    def n_sure(self) -> int:
        return count_sure(self.recent, self.n_phases) + (self._totals.n_sure if self._totals else 0)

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
        return self.chances(self.between(self.runs.stop[-1] - 1, self.runs.stop[-1]))[:, 0]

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

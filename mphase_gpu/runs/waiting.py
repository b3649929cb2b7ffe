"""A symbol that an update meets for the first time waits, with its bars, until it has enough for a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..decoding.state import State
from ..estimator.frames import namespace
from ..market.bars import Bars
from ..market.preparation import Prepared, is_evidence
from ..market.recipe import Recipe
from ..method.rows.embedding import FEWEST_ROWS
from ..panel.clock import NUMBERED, TICKS_A_DAY
from ..panel.layout import by_runs
from ..panel.times import NEARLY_A_DAY
from .inputs import Outcome

_ROWS, _DAYS = 120, 5  # half a year of days, or a week of intraday bars


class LeastHistory(NamedTuple):
    """What a new symbol needs before its first fit."""

    rows: int
    days: int

    @classmethod
    def beside(cls, state: State) -> LeastHistory:
        """The need in this market: at most half of what its stocks usually have. Their phases must be caught up."""
        if not state.shards:
            return cls(_ROWS, _DAYS)
        ends = [(state.of_all(end) // TICKS_A_DAY).astype("datetime64[D]") for end in ("first_tick", "last_tick")]
        days = np.median(np.busday_count(*ends)) + 1 if state.shards[0].zone != NUMBERED else 0
        usual_rows = int(np.median(np.concatenate([shard.rows.counts for shard in state.shards])))
        return cls(max(min(_ROWS, usual_rows // 2), FEWEST_ROWS), min(_DAYS, int(days + 1) // 2))

    def _lacking(self, prepared: Prepared, stock: int) -> str:
        rows = prepared.rows.take([stock])
        recipe = prepared.recipes[stock]
        is_whole = by_runs(~namespace(rows.like).isnan(sum(rows[name] for name in recipe.features or ())))
        places = rows.places[is_whole & is_evidence(rows, [recipe])]
        if len(places) < self.rows:
            return self._for_rows(len(places))
        days = len(np.unique(rows.clock.days[places])) if recipe.bar_ticks < NEARLY_A_DAY.value else self.days
        return f"Waiting for enough history: {days} of {self.days} days so far." if days < self.days else ""

    def _for_rows(self, n_rows: int) -> str:
        return f"Waiting for enough history: {n_rows:,} of {self.rows:,} rows so far."

    def sorted_out(
        self, given: Sequence[Bars], prepared: list[Prepared], recipe: Recipe
    ) -> tuple[list[Prepared], list[Outcome]]:
        """The stocks that have enough, and an outcome for each that waits."""
        lacks = {source.folder: self._lacking(each, at) for each in prepared for at, source in enumerate(each.sources)}
        outcomes = []
        for bars in given:
            for at, source in enumerate(bars.sources):
                # So few bars may have none in the hours, or no daily shape.
                is_too_short = bars.panel.layout.lengths[at] < self.rows or bool(recipe.deseasonalize)
                lack = (
                    self._for_rows(0)
                    if isinstance(source.error, ValueError) and is_too_short
                    else lacks.get(source.folder)
                )
                if lack:
                    outcomes.append(
                        Outcome.of(source, "waiting", remarks=[lack], waiting=bars.panel.take([at]).on_host())
                    )
        ready = ((each, np.flatnonzero([not lacks[source.folder] for source in each.sources])) for each in prepared)
        return [each.take(stocks) for each, stocks in ready if len(stocks)], outcomes

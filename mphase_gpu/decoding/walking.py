"""A shard's rows for a walk forward, in which nothing is learned from rows that have yet to come."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backends.records import Array
from ..market.bars import Provenance
from ..market.moves import RANGE
from ..market.preparation import Prepared, is_evidence, with_choices
from ..market.ranges import every_range, thin_so_far
from ..market.recipe import Recipe
from ..panel.panel import Panel
from .decode import for_every_row, tables_of
from .shard import Shard


class Walk:
    """Which columns are decoded, and their daily shape, are learned from each stock's first ``window`` rows."""

    def __init__(self, shard: Shard, asked: Recipe, window: int) -> None:
        for stock in shard.stocks:
            if not stock.described:
                raise ValueError(
                    f"An earlier release stored {stock.name} without its rows. Update it once with its whole history."
                )
        rows = shard.rows.read(shard.everyone)
        sources = [Provenance(stock.name) for stock in shard.stocks]
        described = [stock.described for stock in shard.stocks]
        blank = [
            replace(recipe, deseasonalize=asked.deseasonalize, profile=None)
            for recipe in shard.models.recipes(shard.everyone)
        ]
        first = rows.cut(shard.everyone, 0, np.full(len(shard), window))
        recipes = with_choices(
            first, blank, described, sources, is_table=not (shard.series or shard.stocks[0].has_prices)
        )[1]
        if RANGE in rows and "range" in rows:
            rows = rows.with_columns(rows.columns | {"range": every_range(rows, thin_so_far(rows), sources)})
        self._rows = rows.only(())
        self._is_live = is_evidence(rows, recipes)
        self.series: list[Array] = [
            table.rows for table in tables_of(Prepared(rows, recipes, sources, described, shard.tail))
        ]

    def of_rows(self, of_series: list[np.ndarray]) -> Panel:
        """The column "walked", from a value for each row of each series."""
        return self._rows.with_columns(for_every_row(self._rows, self._is_live, {"walked": np.concatenate(of_series)}))

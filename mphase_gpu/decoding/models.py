"""A shard's models, without their rows. Those of one shape are stacked, and filter their stocks together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..backends.groups import apart, stacked, take
from ..backends.protocol import Backend
from ..backends.records import Array
from ..estimator.frames import Container, namespace, on_device
from ..estimator.record import Record
from ..estimator.saving.records import read_record, record_entries
from ..estimator.saving.schema import Entries, Section
from ..market.preparation import decoder_input
from ..market.recipe import Recipe
from ..market.totals import Sums, Tails, Totals
from ..method.hardware.choice import get_backend, host_backend
from ..method.refinement.model import Model
from ..method.refinement.online import GroupFilter
from ..method.refinement.stand_in import with_stand_in
from ..method.rows.imputing import Imputer, filled
from ..panel.layout import Layout, beside, rows_of_spans
from ..panel.panel import Panel

_TOTALS = Section(
    Totals,
    n_rows="totals.rows",
    n_sure="totals.sure",
    sums=Section(Sums, **{name: f"totals.sums.{name}" for name in Sums._fields}),
    tails=Section(Tails, **{name: f"totals.tails.{name}" for name in Tails._fields}),
)


class StockModel(NamedTuple):
    record: Record  # with no labels, probabilities, index or preparation
    recipe: Recipe
    totals: Totals | None = None  # of the fitted rows, in a market whose files are kept current

    @classmethod
    def of(cls, record: Record, recipe: Recipe) -> StockModel:
        fit = replace(record.fit, labels=None, probabilities=None)
        return cls(replace(record, fit=fit, container=Container(), preparation=None), recipe)

    def entries(self) -> Entries:
        """The model in the terms of a saved model, on the host.

        The daily shape stays in arrays, which are quick to read.
        """
        profile = {f"profile.{name}": sizes for name, sizes in (self.recipe.profile or {}).items()}
        recipe = {"preparation": replace(self.recipe, profile=None).to_dict()} | profile
        return record_entries(self.record) | recipe | _TOTALS.write(self.totals)

    @classmethod
    def from_entries(cls, entries: Entries) -> StockModel:
        profile = {
            name.removeprefix("profile."): sizes for name, sizes in entries.items() if name.startswith("profile.")
        }
        recipe = Recipe.from_dict(entries["preparation"] | {"profile": profile or None})
        return cls(read_record(entries | {"preparation": None}, None), recipe, _TOTALS.read(entries))

    def __reduce__(self) -> tuple[Any, ...]:
        return StockModel.from_entries, (self.entries(),)


@dataclass(frozen=True)
class _Stack:
    filter: GroupFilter
    imputer: Imputer | None


def online_model(record: Record) -> Model:
    """A stock whose fit found one phase can still turn volatile."""
    return with_stand_in(record.model) if record.model.n_phases == 1 else record.model


def _shape(stock: int, model: StockModel) -> object:
    """What models must share to be stacked."""
    evidence = model.record.model.evidence
    if evidence.bulk is None:  # of format 1 or 2
        return stock
    shapes = evidence.weights.shape, evidence.basis.axes.shape, evidence.balls.centers.shape
    return shapes, tuple(model.recipe.features or ()), model.record.imputer is None


class Models:
    """A shard's fitted models. They come from a function, since a store reads them only when they are first needed."""

    def __init__(self, load: Callable[[], list[StockModel]], file: Any = None) -> None:
        self._load, self.file = load, file

    @classmethod
    def of(cls, models: Sequence[StockModel]) -> Models:
        return cls(list(models).copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return Models.of, (self.each,)

    @cached_property
    def each(self) -> list[StockModel]:
        return self._load()

    def recipes(self, stocks: np.ndarray) -> list[Recipe]:
        return [self.each[stock].recipe for stock in stocks.tolist()]

    @cached_property
    def _stacked(self) -> tuple[list[_Stack], np.ndarray, np.ndarray]:
        """The stacks; and (S,) each stock's stack and its place there. The paper's method has no model to stack."""
        by_shape = defaultdict[object, list[int]](list)
        stacks = list[_Stack]()
        for stock, model in enumerate(self.each):
            if model.record.fit.model:
                by_shape[_shape(stock, model)].append(stock)
        which, places = np.full((2, len(self.each)), -1)
        for stocks in by_shape.values():
            records = [self.each[stock].record for stock in stocks]
            which[stocks] = len(stacks)
            places[stocks] = np.arange(len(stocks))
            scaler = stacked([record.fit.scaler for record in records])
            model = stacked([online_model(record) for record in records])
            stacks.append(
                _Stack(GroupFilter(scaler, records[0].fit.lags, model), stacked([record.imputer for record in records]))
            )
        return stacks, which, places

    def filtered(
        self, backend_name: str, stocks: np.ndarray, rows: Panel, n_held: np.ndarray, last: np.ndarray, n_phases: int
    ) -> Array:
        """(n_phases, N less those held): the probabilities of ``rows`` with no look-ahead, where those rows are.

        The rows are of ``stocks``, and are all evidence. Each stock's first ``n_held`` are only lags. ``last`` is
        (stocks, n_phases), the probabilities of the row before the next; NaN starts afresh.
        """
        stacks, which, places = self._stacked
        layout = Layout(rows.layout.lengths - n_held)
        backend: Backend = get_backend("cuda") if on_device(rows.like) else host_backend(backend_name)
        result = namespace(rows.like).zeros((n_phases, layout.n_rows), dtype=np.float64)
        for number, stack in enumerate(stacks):
            if not len(in_stack := np.flatnonzero((which[stocks] == number) & layout.has_rows)):
                continue
            members = places[stocks[in_stack]]
            part = rows.take(in_stack)
            k = stack.filter.model.n_phases
            chain = take(stack.filter.model.chain, members)
            bounds = np.append(0, part.layout.stops)
            ahead = np.where(
                np.isnan(last[in_stack, :1]), chain.initial, (last[in_stack, :k, None] * chain.transition).sum(axis=1)
            )
            with backend.session(rows.like):
                values = decoder_input(part, self.recipes(stocks[in_stack]))
                if stack.imputer:
                    series = [values[part.layout.rows(at)] for at in range(len(in_stack))]
                    values = backend.xp.concatenate(
                        filled(backend, series, apart(take(stack.imputer, members), len(in_stack)))
                    )
                passed = stack.filter.run(backend, members, values, bounds, n_held[in_stack], ahead)
            result[:k, beside(result, rows_of_spans(layout.starts[in_stack], layout.stops[in_stack]))] = passed.T
        return result

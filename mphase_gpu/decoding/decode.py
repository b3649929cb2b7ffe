"""From prepared rows to shards: the fit of all stocks in groups, and their labels back in flat columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from ..estimator.concerns import concerns_about
from ..estimator.frames import Container, Table, namespace, on_device
from ..estimator.groups import Fitted, fit_tables
from ..estimator.record import Record
from ..market.bars import PRICE, Digest, Provenance
from ..market.preparation import Prepared, bar_ticks_of, decoder_input, is_evidence
from ..method.fit import Fit
from ..method.rows.embedding import FEWEST_ROWS
from ..method.settings import Settings
from ..panel.layout import beside
from ..panel.panel import Columns, Panel
from ..panel.times import NEARLY_A_DAY
from .concerns import concerns_about_phases, notes_on_spans
from .models import Models, StockModel
from .rows import PHASE, Rows, label_columns
from .shard import Shard, Standing, Stock, joined_shards

IN_MEMORY: Digest = {"files": [["(in memory)", ""]], "symbol": None}


class StockFit(NamedTuple):
    record: Record
    concerns: list[str]


def tables_of(prepared: Prepared) -> list[Table]:
    """What the decoder sees of each stock."""
    live = prepared.rows.select(is_evidence(prepared.rows, prepared.recipes))
    by_columns = defaultdict(list)
    for stock, recipe in enumerate(prepared.recipes):
        by_columns[tuple(recipe.features or ())].append(stock)
    tables: dict[int, Table] = {}
    for names, stocks in by_columns.items():
        rows = live.take(stocks)
        values = decoder_input(rows, [prepared.recipes[stock] for stock in stocks])
        tables |= {
            stock: Table(values[rows.layout.rows(at)], Container(), list(names)) for at, stock in enumerate(stocks)
        }
    return [tables[stock] for stock in range(len(prepared))]


def _chances(fit: Fit, n_phases: int) -> Array:
    """(n_phases, N) float32. The paper's method is certain."""
    xp = namespace(fit.labels)
    if fit.probabilities is None:
        return (fit.labels == xp.arange(n_phases)[:, None]).astype(np.float32)
    if fit.n_phases == n_phases:
        return fit.probabilities
    return xp.concatenate([fit.probabilities, xp.zeros((n_phases - fit.n_phases, len(fit.labels)), dtype=np.float32)])


def for_every_row(rows: Panel, is_live: np.ndarray, of_live: Columns) -> Columns:
    """A row that is no evidence gets the values of the last that is; or before any, those of the first."""
    if is_live.all():
        return of_live
    first_live = np.append(0, n_live := np.cumsum(is_live))[rows.layout.starts]
    sources = np.maximum(n_live - 1, rows.layout.spread(first_live))
    return {name: values[beside(values, sources)] for name, values in of_live.items()}


def _labelled(prepared: Prepared, fits: Sequence[Fit]) -> Panel:
    rows = prepared.rows
    xp = namespace(fits[0].labels)
    n_phases = max(fit.n_phases for fit in fits)
    phases = beside(rows.like, xp.concatenate([fit.labels for fit in fits]))
    chances = beside(rows.like, xp.concatenate([_chances(fit, n_phases) for fit in fits], axis=1))
    labels = for_every_row(rows, is_evidence(rows, prepared.recipes), label_columns(phases, list(chances)))
    return Panel(rows.layout, rows.clock, rows.places, rows.columns | labels)


def row_count(source: Provenance, used: int, n_blank: int, names: list[str], is_merged: bool) -> str:
    lost = f"{source.n_rows - used:,} dropped or merged" if is_merged else f"{source.n_rows - used:,} dropped"
    shown = ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "")
    holes = f" {n_blank:,} have a blank and get phase -1." if n_blank else ""
    return f"Used {used:,} of {source.n_rows:,} rows ({lost}), with the columns {shown}.{holes}"


def _shard(prepared: Prepared, fits: Sequence[StockFit], is_intraday: bool) -> Shard:
    rows = _labelled(prepared, [each.record.fit for each in fits])
    concerns = concerns_about_phases(prepared, rows[PHASE], is_intraday)
    notes = notes_on_spans(prepared)
    lengths = rows.layout.lengths.tolist()
    n_blank = rows.layout.sums(rows[PHASE] < 0).tolist()
    stocks, models = [], []
    for at, (source, recipe, (record, doubts)) in enumerate(zip(prepared.sources, prepared.recipes, fits, strict=True)):
        names = recipe.features or []
        is_merged = bool(recipe.resample or source.traded)
        model = StockModel.of(record, recipe)
        # Rows that came from the host go back there, and the models with them.
        is_astray = on_device(record.fit.labels) and not on_device(rows.like)
        models.append(StockModel.from_entries(model.entries()) if is_astray else model)
        stocks.append(
            Stock(
                name=source.name,
                folder=source.folder,
                key=source.key,
                symbol=source.symbol,
                input=source.input or IN_MEMORY,
                learned=recipe.learned or source.learned,
                decoded=names,
                described=prepared.described[at],
                n_phases=record.fit.n_phases,
                backend=record.backend,
                rows_dropped=source.n_rows - lengths[at],
                notes=list(
                    dict.fromkeys(
                        [*source.notes, *notes[at], row_count(source, lengths[at], n_blank[at], names, is_merged)]
                    )
                ),
                warnings=source.warnings + doubts + concerns[at],
                has_prices=PRICE in rows and "close" in prepared.tail.bars,
                last_trade=source.traded and source.traded[1],
            )
        )
    series = prepared.recipes[0].features if prepared.recipes[0].joint else None
    return Shard(
        stocks, Models.of(models), Rows.of(rows), prepared.tail, Standing.unseen(len(stocks)), {}, is_intraday, series
    )


def _lack_of_trades(prepared: Prepared, stock: int) -> str:
    """Empty unless that is why its fit failed."""
    is_traded = is_evidence(prepared.rows.take([stock]), [prepared.recipes[stock]])
    if not (n_traded := np.count_nonzero(is_traded)) < FEWEST_ROWS <= len(is_traded):
        return ""
    return (
        f"Too few rows in which the price traded: it is unchanged in all but {n_traded} of {len(is_traded):,}, and "
        f"decoding needs {FEWEST_ROWS}."
    )


def shards_of(prepared: Prepared, fits: Sequence[StockFit | Exception]) -> Iterator[Shard]:
    """A stock whose fit failed has the error in its source."""
    for stock, fit in enumerate(fits):
        if isinstance(fit, Exception):
            prepared.sources[stock].fail(_lack_of_trades(prepared, stock) or fit)
    sound = {stock: fit for stock, fit in enumerate(fits) if isinstance(fit, StockFit)}
    are_intraday = bar_ticks_of(prepared.recipes) < NEARLY_A_DAY.value
    for is_intraday in (False, True):
        if stocks := [stock for stock in sound if are_intraday[stock] == is_intraday]:
            yield _shard(prepared.take(np.array(stocks)), [sound[stock] for stock in stocks], is_intraday)


def decode(many: Sequence[Prepared], backend: Backend, settings: Settings) -> list[Shard]:
    """The stocks of all are fitted together, and those of a kind share a shard."""

    def fit_of(outcome: Fitted | Exception) -> StockFit | Exception:
        if isinstance(outcome, Exception):
            return outcome
        doubts, mistakes = concerns_about(settings, outcome.table, outcome.fit)
        return StockFit(
            Record(outcome.fit, Container(), outcome.table.names, backend.name, imputer=outcome.imputer),
            doubts + mistakes,
        )

    fits = defaultdict[int, list[StockFit | Exception]](list)
    tables = ((at, table) for at, prepared in enumerate(many) for table in tables_of(prepared))
    for at, fitted in fit_tables(backend, settings, tables):
        fits[at].append(fit_of(fitted))
    kinds = defaultdict[object, list[Shard]](list)
    for at, prepared in enumerate(many):
        for shard in shards_of(prepared, fits.pop(at)):
            kinds[shard.kind].append(shard)
    return [joined_shards(same) for same in kinds.values()]

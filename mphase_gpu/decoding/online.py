"""The labels of new rows, from each stock's model and the rows before them alone."""

from __future__ import annotations

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace, to_host
from ..estimator.origins import labels_after
from ..market.preparation import is_evidence
from ..market.recipe import Recipe
from ..method.hardware.choice import get_backend
from ..method.labelling import Hold
from ..method.settings import Settings
from ..panel.layout import Layout, beside, by_runs
from ..panel.panel import Panel, end_to_end
from .rows import PHASE, chances_of, label_columns
from .shard import Shard

_FORGOTTEN = 5000  # rows, after which a filter no longer knows where it began


def _last_chances(shard: Shard, stocks: np.ndarray, n_kept: np.ndarray, past: Panel, backend: str) -> np.ndarray:
    """(stocks, k): the probabilities of each stock's last kept row."""
    k = shard.n_chances
    chances = chances_of(past.cut(np.arange(len(past)), past.layout.lengths - 1, past.layout.lengths), k).T
    # A fitted row's were smoothed with later ones, and those have changed since.
    is_smoothed = (n_kept <= shard.rows.n_fitted[stocks]) & (n_kept < shard.rows.fitted.layout.lengths[stocks])
    if is_smoothed.any():
        again = stocks[is_smoothed]
        rows = shard.rows.read(again, np.maximum(n_kept[is_smoothed] - _FORGOTTEN, 0), n_kept[is_smoothed])
        rows = rows.select(is_evidence(rows, shard.models.recipes(again)))
        passed = shard.models.filtered(backend, again, rows, 0 * again, np.full((len(again), k), np.nan), k)
        chances[is_smoothed] = np.transpose([rows.layout.lasts(line, np.nan) for line in passed])
    return chances


def _have_blanks(rows: Panel, recipes: list[Recipe], fills_cells: bool) -> Array:
    """(N,): the rows that get no phase."""
    xp = namespace(rows.like)
    n_blank = xp.zeros(rows.layout.n_rows, dtype=np.int64)
    for name in {name for recipe in recipes for name in recipe.features or ()}:
        is_decoded = rows.layout.spread(np.array([name in (recipe.features or ()) for recipe in recipes]))
        n_blank += xp.isnan(rows[name]) & beside(n_blank, is_decoded)
    widths = rows.layout.spread(np.array([len(recipe.features or ()) for recipe in recipes]))
    return n_blank == beside(n_blank, widths) if fills_cells else n_blank > 0


def _last_runs(past: Panel) -> tuple[np.ndarray, np.ndarray]:
    """(stocks,) each: the last phase among ``past``, and the rows since it began, as far as those show it."""
    labelled = np.flatnonzero(past[PHASE] >= 0)
    layout = past.layout.of_rows(labelled)
    phases = past[PHASE][labelled]
    starts = layout.changes(phases)
    return layout.lasts(phases), past.layout.stops - layout.of_rows(starts).lasts(labelled[starts])


def _phases(layout: Layout, chances: Array, is_blank: Array, runs: tuple[np.ndarray, np.ndarray], hold: Hold) -> Array:
    """The online label of each row.

    Only a stock in which some row would leave the present phase needs its rows gone through one by one.
    """
    xp = namespace(chances)
    present, lengths = runs
    phases = xp.argmax(chances, axis=0).astype(np.int16)
    if not hold.is_loose:
        leaves = by_runs((phases != beside(phases, layout.spread(present))) & ~is_blank)
        for stock in layout.flagged(leaves).tolist():
            rows = layout.rows(stock)
            row_chances = np.where(to_host(is_blank[rows])[:, None], np.nan, to_host(chances[:, rows]).T)
            run = int(present[stock]), int(lengths[stock])
            phases[rows] = beside(phases, labels_after(get_backend("numpy"), run, row_chances, hold))
    return xp.where(is_blank, np.int16(-1), phases)


def labelled_online(
    shard: Shard, stocks: np.ndarray, n_kept: np.ndarray, night: Panel, settings: Settings, backend: str
) -> Panel:
    """``night`` with its phases and probabilities. Its rows follow the first ``n_kept`` of ``stocks``.

    The paper's method labels no new rows, so there they get no phase.
    """
    recipes = shard.models.recipes(stocks)
    k = shard.n_chances
    xp = namespace(night.like)
    everyone = np.arange(len(stocks))
    if not settings.refine:
        none = xp.zeros((k, night.layout.n_rows), dtype=np.float64)
        return night.with_columns(
            night.columns | label_columns(xp.full(night.layout.n_rows, -1, dtype=np.int16), list(none))
        )
    wanted = max(int(settings.min_duration), int(settings.lags))
    past = shard.rows.read_back(
        stocks, n_kept, wanted, lambda rows: rows.layout.sums(is_evidence(rows, recipes) & (rows[PHASE] >= 0)) >= wanted
    )
    last = _last_chances(shard, stocks, n_kept, past, backend)
    is_live = is_evidence(night, recipes)
    past_live = past.select(is_evidence(past, recipes))
    live = night.select(is_live)
    lags = past_live.only(night.columns).cut(
        everyone, past_live.layout.lengths - settings.lags, past_live.layout.lengths
    )
    chances = shard.models.filtered(
        backend, stocks, end_to_end([lags.beside(night.like), live]), lags.layout.lengths, last, k
    )
    if not settings.has_stand_in:
        chances[:, beside(chances, live.layout.spread(shard.n_phases[stocks] == 1))] = xp.asarray(np.eye(k, 1))
    phases = _phases(
        live.layout,
        chances,
        _have_blanks(live, recipes, settings.missing == "partial"),
        _last_runs(past_live),
        settings.hold,
    )
    labels = label_columns(phases, list(chances))
    if not is_live.all():  # such a row gets the label of the last that is evidence, which may be a stored one
        n_live = np.cumsum(is_live)
        is_after_one = n_live > night.layout.spread(live.layout.starts)
        sources = beside(phases, np.where(is_after_one, n_live - 1, live.layout.n_rows + night.layout.spread(everyone)))
        stored = label_columns(past.layout.lasts(past[PHASE]), list(last.T))
        labels = {name: xp.concatenate([labels[name], beside(phases, stored[name])])[sources] for name in labels}
    return night.with_columns(night.columns | labels)

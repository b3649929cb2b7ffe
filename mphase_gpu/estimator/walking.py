"""``walk_forward``: each row judged by a model that has seen only its past."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone

from ..backends.driver import alone
from ..backends.protocol import Backend
from ..backends.records import Array
from ..method.hardware.choice import get_backend
from ..method.numbering import Numbering
from ..method.refinement.online import make_filter
from ..method.rows.embedding import FEWEST_ROWS, surveyed
from ..support.checks import require, require_count
from ..support.progress import Progress, counted
from . import mistakes
from .decoder import PhaseDecoder, record_of, settings_of
from .devices import beside
from .frames import read_table, to_host
from .groups import fit_together
from .record import NOT_REFINED


def walk_forward(
    X: Any, model: PhaseDecoder | None = None, *, window: int, step: int | None = None, progress: Progress = False
) -> Any:
    """Online probabilities of shape (rows, phases), from a copy of ``model`` fitted on the last ``window`` rows.

    It is fitted again every ``step`` rows, by default a quarter of the window. The first window is NaN. A phase keeps
    its number from fit to fit, and one that a fit does not find has probability 0.
    ``progress`` is as for ``decode_many``.
    """
    model = PhaseDecoder() if model is None else model
    if not isinstance(model, PhaseDecoder):
        raise TypeError("walk_forward takes X and then a PhaseDecoder.")
    if not settings_of(model).refine:
        raise ValueError(NOT_REFINED)
    table, backend = read_table(X), get_backend(model.backend)
    require_count("window", window, FEWEST_ROWS)
    require(window < len(table.rows), "window", f"less than the {len(table.rows):,} rows of X", window)
    step = window // 4 if step is None else step
    require_count("step", step, 1)
    with backend.session(table.rows), beside(table.rows):
        rows, _ = alone(backend, surveyed(table.cut(), moments=False))
        for mistake in mistakes.reversed_time(table) + mistakes.blank_rows(table):
            warnings.warn(mistake, stacklevel=2)
        return table.container.wrap(_walk(backend, rows, model, window, step, progress))


def _walk(backend: Backend, rows: Array, model: PhaseDecoder, window: int, step: int, progress: Progress) -> Array:
    xp = backend.xp
    model = clone(model)
    if model.n_phases == "auto":
        model.n_phases = clone(model).fit(rows[:window]).n_phases_
    result, numbering = xp.full((len(rows), int(model.n_phases)), np.nan), Numbering(int(model.n_phases))
    earlier = None
    days = range(window, len(rows), step)
    for today, fitted in counted(_fits(rows, model, window, days), len(days), progress, "Walking forward"):
        fit, seen = record_of(fitted).fit, rows[today - window : today + step]
        online = make_filter(backend, fit.scaler, fit.lags, record_of(fitted).model)
        probabilities = online.update(seen, np.array([0, len(seen)]))
        # The last model's view of the rows that both have seen shows which phases are the same.
        known = xp.where(xp.isnan(probabilities), 0, probabilities)
        overlap = None if earlier is None else to_host(earlier.T @ known[: len(earlier)]) / max(len(earlier), 1)
        numbers = numbering.of(np.asarray(fit.levels), window * record_of(fitted).model.chain.initial, overlap)
        shown, carried = (xp.asarray(np.eye(result.shape[1])[each]) for each in numbers)
        result[today : today + step], earlier = probabilities[window:] @ shown, known[step:] @ carried
    return result


def _fits(rows: Any, model: PhaseDecoder, window: int, days: range) -> Iterator[tuple[int, PhaseDecoder]]:
    if model.warm_start:
        for today in days:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # as those of a group are
                model.fit(rows[today - window : today])
            yield today, model
        return
    for today, outcome in fit_together(((today, rows[today - window : today]) for today in days), model):
        if isinstance(outcome, Exception):
            outcome.add_note(f"In the window of rows {today - window:,} to {today:,}.")
            raise outcome
        yield today, outcome

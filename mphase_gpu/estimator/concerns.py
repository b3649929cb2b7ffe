"""What the caller of a fit should be told."""

from __future__ import annotations

import numpy as np

from ..method.fit import Fit
from ..method.settings import Settings
from . import mistakes, results
from .frames import Table

_FLOOR_BINDS = 0.75  # times the floor. Stays that are estimated from the rows fall a little below it by chance.


def concerns_about(
    settings: Settings, table: Table, fit: Fit, host_labels: np.ndarray | None = None
) -> tuple[list[str], list[str]]:
    """Doubts about the fit, and likely mistakes in the call."""
    doubts = []
    labels = fit.labels if host_labels is None else host_labels
    sentences = mistakes.reversed_time(table)
    if not isinstance(settings.n_phases, str) and fit.n_phases < settings.n_phases:
        supported = f"{fit.n_phases} of the {settings.n_phases} phases asked for"
        can_be_lowered = settings.refine and settings.shortest_stay > 2
        hint = " For phases that last only a few rows, lower shortest_stay." if can_be_lowered else ""
        doubts.append(f"The data supports only {supported}; n_phases_ is {fit.n_phases}.{hint}")
    if not fit.converged:
        doubts.append("The fit did not converge: its phases are weak. Try fewer phases or more rows.")
    if settings.transition is None and fit.shortest_stay < _FLOOR_BINDS * settings.shortest_stay:
        sentences.append(
            f"A phase lasts {fit.shortest_stay:.0f} rows or fewer, but shortest_stay={settings.shortest_stay:g} holds "
            "the transitions to longer stays. Lower shortest_stay (--shortest-stay) if such short phases are real."
        )
    if (given := settings.given_transition()) is not None and not given.all():
        sentences += mistakes.ruled_out_switches(results.runs(labels, fit.bounds), fit.bounds, given)
    if fit.repeats:
        doubts.append(
            "Each row is much like the one before, as in a waveform or a wandering level, so the phases may only be "
            "high and low stretches. Set lags=1 or more (--lags), or decode the changes from row to row."
        )
    sentences += mistakes.several_series(table) if len(fit.bounds) == 2 else []
    sentences += [] if fit.usable is None else mistakes.blank_rows(table)
    if (times := mistakes.times_to_check_for_eras(table)) is not None:
        sentences += mistakes.eras_at(results.runs(labels, fit.bounds), times, table.rows.shape[1])
    return doubts, sentences

"""What the caller of a fit should be told."""

from __future__ import annotations

from ..method.fit import Fit
from ..method.settings import Settings
from . import mistakes, results
from .frames import Table

_FLOOR_BINDS = 0.75  # times the floor. Stays that are estimated from the rows fall a little below it by chance.


def concerns_about(settings: Settings, table: Table, fit: Fit) -> tuple[list[str], list[str]]:
    """Doubts about the fit, and likely mistakes in the call."""
    doubts = []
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
        sentences += mistakes.ruled_out_switches(results.runs(fit.labels, fit.bounds), fit.bounds, given)
    if fit.repeats:
        doubts.append(
            "Each row is much like the one before, as in a waveform or a wandering level, so the phases may only be "
            "high and low stretches. Set lags=1 or more (--lags), or decode the changes from row to row."
        )
    sentences += mistakes.several_series(table) if len(fit.bounds) == 2 else []
    sentences += [] if fit.usable is None else mistakes.blank_rows(table)
    if table.container.index is not None and table.container.library != "cudf":  # whose labels stay on the device
        sentences += mistakes.eras(results.runs(fit.labels, fit.bounds), table.container.index, table.rows.shape[1])
    return doubts, sentences

"""How a run's errors and warnings reach a caller in Python."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..decoding.state import State
from ..support.words import in_python, listed
from .inputs import Outcome


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Put Python's arguments in place of flags in an error. The runs are the command's too, and name its flags."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (in_python(error.args[0]),)
        raise


def _concerns(outcome: Outcome, state: State) -> list[str]:
    """What this run has to say of a stock."""
    news = state.untold[outcome.folder].warnings if outcome.folder in state.untold else []
    if outcome.status in ("decoded", "replaced", "refitted"):
        return state.places[outcome.folder].stock.warnings + news
    return news if outcome.status == "waiting" else outcome.remarks + news


def warn_of(outcomes: list[Outcome], state: State, on_the_whole: list[str]) -> None:
    for concern in on_the_whole:
        warnings.warn(in_python(concern), stacklevel=3)
    errors = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    concerns = {outcome.name: sentences[0] for outcome in outcomes if (sentences := _concerns(outcome, state))}
    for told, where in ((errors, "failed; market.errors says why"), (concerns, "see market.warnings")):
        if told:
            warnings.warn(
                f"{listed(list(told), 5)}: {where}. The first: {in_python(next(iter(told.values())))}", stacklevel=3
            )

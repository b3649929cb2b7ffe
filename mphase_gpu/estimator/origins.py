"""Where new rows go on from: the last fitted row, or the last of a stored history."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from ..method.labelling import Hold, online_labels
from ..support.checks import require
from ..support.times import follows
from . import results
from .record import Record


class Origin(NamedTuple):
    recent: np.ndarray  # (at most lags, columns): the rows before
    ahead: np.ndarray  # (k,) the probabilities of the next row
    run: tuple[int, int]  # the last phase, and for how many rows it has held


def labels_after(backend: Backend, run: tuple[int, int], probabilities: Array, hold: Hold) -> Array:
    """Online labels from (N, k) probabilities, of the rows that follow a ``run`` as an origin has it."""
    # The run is replayed after another phase, so that it is held for what is left of its least duration.
    phase, length = run
    xp = backend.xp
    past = np.eye(probabilities.shape[1])[[phase - 1, *[phase] * min(length, hold.min_duration)]]
    both = xp.concatenate([xp.asarray(past), probabilities])
    return online_labels(backend, both, np.array([0, len(both)]), hold)[len(past) :]


def end_of_fit(record: Record) -> Origin:
    """A model of format 1 or 2 kept no rows, so with lags its first new rows carry no evidence."""
    fit = record.fit
    recent = np.empty((0, len(fit.scaler.mean)))
    runs = results.runs(fit.labels, fit.bounds)
    ahead = record.model.chain.after(results.last_probabilities(fit))
    return Origin(
        recent if fit.recent is None else fit.recent, ahead / ahead.sum(), (int(runs.phase[-1]), int(runs.rows[-1]))
    )


def check_resume(resume: Any) -> None:
    require(resume is None or isinstance(resume, bool | np.bool_), "resume", "True, False or None", resume)


def origin_for(record: Record, index: Any, resume: bool | None) -> Origin | None:
    """The state that new rows go on from, or None to start afresh."""
    check_resume(resume)
    return end_of_fit(record) if resume or (resume is None and follows(record.container.host_index, index)) else None

"""From converged runs to models whose phases are numbered, and their labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..backends.algebra import diagonal
from ..backends.groups import Ragged, alike, take
from ..backends.requests import ArgMax
from . import tuning
from .labelling import smoothed_labels
from .members import Group, Phases
from .numbering import by_clear_spread, calm_first
from .refinement import guided, selection
from .refinement.evidence import Described
from .refinement.run import Problem, Runs, model_of, single_phase
from .search import Order, Searched


def _labelled(group: Group, problem: Problem, phases: Phases) -> tuple[Phases, np.ndarray]:
    """Label the rows by the very path that ``predict`` takes. Also the (members, k) rows of each phase."""
    backend = group.backend
    members = phases.members
    model = phases.model
    known = group.guidance.known
    assert model
    series = take(group.series, members)
    k = model.n_phases
    rows = take(Described(problem.design.all_points, problem.design.features, problem.bits), members)
    weighed = model.weigh(backend, series, rows)
    if known is not None:
        ruled_out = backend.place([(known >= 0) & (known != np.arange(k)[:, None])], np.float32)[0]
        weighed = weighed._replace(logits=Ragged.of([weighed.logits[0] + guided.PINNED * ruled_out]))
    probabilities = backend.run(weighed).probabilities
    if known is not None:  # the floor on a row's evidence would let its neighbours outvote it
        kept = (probabilities[0] + 1e-20) * (1 - ruled_out)
        probabilities = Ragged.of([kept / kept.sum(axis=0)])
    labels = smoothed_labels(backend, probabilities, series, group.settings.min_duration)
    levels, sizes = group.levels(members, series.of_points(backend, labels), k)
    return replace(phases, labels=labels, probabilities=probabilities, levels=levels), sizes


def _numbering(phases: Phases, sizes: np.ndarray, order: Order) -> tuple[np.ndarray, np.ndarray]:
    """(members, k) the phases in the order of their numbers; and how many of them are kept."""
    assert phases.levels is not None
    n_members, k = sizes.shape
    if order is Order.BY_LEVEL:
        return calm_first(phases.levels, sizes), np.count_nonzero(sizes, axis=1)
    numbers = by_clear_spread(phases.levels[0], sizes[0], np.arange(k)) if order is Order.AS_BEFORE else np.arange(k)
    return np.tile(numbers, (n_members, 1)), np.full(n_members, k)


def _numbered(group: Group, problem: Problem, phases: Phases, sizes: np.ndarray, order: Order) -> Iterator[Phases]:
    """The last pass may reorder two close phases or empty one, so it is repeated until the numbers hold."""
    unsettled = [(phases, sizes, sizes.shape[1])]
    while unsettled:
        phases, sizes, tries_left = unsettled.pop()
        numbers, counts = _numbering(phases, sizes, order)
        for same in alike(counts):
            part = take(phases, same)
            k = counts[same][0]
            assert part.model
            part, new_sizes = _labelled(group, problem, replace(part, model=part.model.reordered(numbers[same, :k])))
            new_numbers, new_counts = _numbering(part, new_sizes, order)
            holds = ((new_numbers == np.arange(k)).all(axis=1) & (new_counts == k)) | (tries_left == 0)
            if holds.any():
                yield take(part, holds)
            if not holds.all():
                unsettled.append((take(part, ~holds), new_sizes[~holds], tries_left - 1))


def _shortest_stays(runs: Runs) -> np.ndarray:
    """(members,): the least of the phases' mean stays. One with no rows has none."""
    rows = runs.pairs.sum(axis=2)
    exits = np.maximum(rows - diagonal(runs.pairs), 1e-9)
    return (rows / exits + 1e9 * (rows < 1)).min(axis=1)


def finished(group: Group, problem: Problem, outcome: Searched) -> Iterator[Phases]:
    """The final phases of each set of runs. It empties ``outcome.runs`` as it goes, since their rows are large."""
    scores, asked = outcome.scores, group.settings.n_phases
    if scores is None:
        n_counts = max(tuning.MOST_PHASES, 0 if isinstance(asked, str) else asked) + 1
        scores = np.full((len(group.everyone), n_counts), -np.inf)
        scores[:, 1] = 0
    has_one_phase = np.ones(len(group.everyone), bool)
    while outcome.runs:
        if not (runs := outcome.runs.pop()):
            continue
        series = runs.series
        has_one_phase[series] = False
        if outcome.scores is None:
            scores[series, runs.n_phases] = selection.score(runs)
        if runs.n_phases > 2 and outcome.order is Order.BY_LEVEL:
            runs = selection.discount_drift(problem, runs)
        levels, sizes = group.levels(series, group.backend.run(ArgMax(runs.probabilities)), runs.n_phases)
        phases = Phases(series, runs.converged, scores[series], _shortest_stays(runs), model_of(problem, runs), levels)
        del runs
        yield from _numbered(group, problem, phases, sizes, outcome.order)
    if len(series := np.flatnonzero(has_one_phase)):
        alone = Phases(
            series,
            np.ones(len(series), bool),
            scores[series],
            np.full(len(series), np.inf),
            single_phase(problem, series),
        )
        yield _labelled(group, problem, alone)[0]

"""The stages in order, for a group of series at once.

1. Scale the rows, and add their lags (``rows``).
2. Draw seeds, grow a ball around each, and segment each ball's rows by HFS (``members``).
3. For the paper's method, cluster the rows by their balls' rates, and stop.
4. Else refine several starts, and keep the best (``search``).
5. Number the phases, and label the rows (``finishing``).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.groups import Ragged, alike, apart, take
from ..backends.protocol import Backend
from ..backends.requests import Gather, Relabel, Start, Take
from ..backends.sampling import spread_rows
from . import tuning
from .autocorrelation import SAMPLED_ROWS
from .finishing import finished
from .fit import Fit
from .labelling import smoothed_labels
from .members import Group, Guidance, Members, Phases, with_seeds
from .numbering import calm_first
from .paper import clustering
from .refinement.design import wanted_rows
from .rows.embedding import Rows, nearest_points, prepare
from .rows.sampling import Draws, rounded_down, sample_size
from .search import problem_of, search
from .settings import Settings, make_generator

_KEPT_SAMPLE = 384


def fit_group(
    backend: Backend, rows: Sequence[Rows], settings: Settings, guidance: Guidance | None = None
) -> list[Fit]:
    """A fit for each series, all of which have the same number of columns. One with ``guidance`` is a single fit."""
    draws = Draws(make_generator(settings.random_state))
    fits = dict[int, Fit]()
    everyone = Members(np.arange(len(rows)), *prepare(backend, rows, int(settings.lags), settings.standardize))
    # Members are stacked only with those whose samples and balls are as many, so that nothing is padded.
    most_sampled = max(SAMPLED_ROWS, wanted_rows(rows[0].values.shape[1]), tuning.ROWS_A_CENTER * settings.n_balls)
    for of_a_size in alike(np.minimum(rounded_down(everyone.series.n_points), most_sampled)):
        members = with_seeds(backend, take(everyone, of_a_size), settings, draws)
        counts = [seeds.n_balls for seeds in (members.seeds, members.mapped_seeds) if seeds]
        for of_a_count in alike(counts[0] << 32 | counts[-1]):
            group = Group(backend, rows, take(members, of_a_count), settings, draws, guidance)
            for phases in _refined(group) if settings.refine else _clustered(group):
                fits.update(_fits(group, phases))
    return [fits[place] for place in range(len(rows))]


def _refined(group: Group) -> Iterator[Phases]:
    problem = problem_of(group)
    return finished(group, problem, search(group, problem, fit_group))


def _clustered(group: Group) -> Iterator[Phases]:
    """The paper's method."""
    backend = group.backend
    series = group.series
    asked = int(group.settings.n_phases)
    clusters = group.cluster(group.everyone, asked, clustering.THOROUGH)
    levels, sizes = group.levels(group.everyone, clusters.labels, asked)
    order = calm_first(levels, sizes)
    counts = np.count_nonzero(sizes, axis=1)
    labels = backend.run(Relabel(clusters.labels, order.argsort(axis=1)))
    if series.usable is not None:
        nearest = [
            nearest_points(backend.xp, series.usable[at], bounds) for at, bounds in enumerate(series.input_bounds)
        ]
        labels = backend.run(Take(labels, Ragged.of(nearest)))
    if series.missing is not None or group.settings.min_duration > 1:
        certain = backend.run(Start(labels, asked, 1)).probabilities
        labels = smoothed_labels(backend, certain, series, group.settings.min_duration)
    is_settled = clusters.unrest < 10 * clustering.THOROUGH.tolerance
    none = np.full(len(counts), np.inf)
    levels = np.take_along_axis(levels, order, 1)
    weights = backend.stack(clusters.centroids.weights)
    clustered = Phases(group.everyone, is_settled, -none[:, None], none, labels=labels, ball_weights=weights)
    for same in alike(counts):
        yield replace(take(clustered, same), levels=levels[same, : counts[same][0]])


def _fits(group: Group, phases: Phases) -> Iterator[tuple[int, Fit]]:
    """Each member's, by its place among the caller's series."""
    assert phases.levels is not None
    backend, settings = group.backend, group.settings
    is_held = settings.refine and settings.n_phases != "auto" and settings.transition is None
    members, k = phases.members, phases.levels.shape[1]
    series, emissions = take(group.series, members), take(group.emissions, members)
    labels = series.of_points(backend, phases.labels)
    weights = phases.ball_weights
    if weights is None:
        weights = clustering.weights_for(backend, emissions, labels, k, settings.weighting)
    sampled = spread_rows(series.n_points, sample_size(series.n_points, _KEPT_SAMPLE))
    fits = Fit(
        scaler=take(group.members.scaler, members),
        lags=series.lags,
        balls=take(group.balls, members),
        ball_weights=weights,
        min_run=group.min_run[members],
        stretches=emissions.segmentation,
        usable=series.usable,
        bounds=series.input_bounds,
        labels=phases.labels,
        probabilities=phases.probabilities,
        model=phases.model,
        n_phases=k,
        converged=phases.converged,
        scores=[{count: score for count, score in enumerate(row) if score > -np.inf} for row in phases.scores.tolist()],
        recent=_recent(group, members),
        sample=backend.run(Gather(series.points, sampled)) if series.n_columns > 1 else None,
        repeats=not series.lags
        and take(group.autocorrelation, members).is_within(backend, labels, k, group.are_levels[members] & is_held),
        shortest_stay=phases.shortest_stay,
        levels=phases.levels,
    )
    for place, fit in zip(group.members.place[members].tolist(), apart(fits, len(members)), strict=True):
        is_whole = fit.usable is not None and len(fit.usable) == len(fit.labels)
        yield place, replace(fit, usable=None) if is_whole else fit


def _recent(group: Group, series: np.ndarray) -> Any:
    """The last rows as they were given, which are the lags of the next."""
    if not (lags := group.series.lags):
        return np.empty((len(series), 0, group.series.n_columns))
    given = (group.rows[member] for member in series.tolist())
    last = (values[max(len(values) - lags, int(bounds[-2])) :] for values, bounds, _ in given)
    return [np.array(rows if isinstance(rows, np.ndarray) else rows.get(), np.float64) for rows in last]

"""The first stages, which the paper's method and refinement share: rows, seeds, balls and their segments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.groups import Ragged, apart, take
from ..backends.protocol import Backend
from ..backends.records import FARTHEST, Emissions, OnDevice, Reclustered
from ..backends.requests import Affine, Segment, Switches
from .autocorrelation import Autocorrelation
from .fit import Fit
from .numbering import levels_of, means_of
from .paper import clustering
from .paper.balls import Balls, Seeds, draw_seeds, grow_balls
from .paper.folding import folded, shifts_in_mean
from .paper.hfs import automatic_min_run, penalty_value
from .refinement.dynamics import Innovations, find_innovations
from .refinement.model import Model
from .refinement.projection import MOST_COLUMNS, leading_axes
from .rows.embedding import Rows, Scaler, Series, shuffle_windows
from .rows.sampling import Draws
from .settings import Settings


class Guidance(NamedTuple):
    """What a single fit may be told."""

    earlier: Fit | None = None  # for a warm start
    known: np.ndarray | None = None  # (N,) each row's phase, or -1


@dataclass
class Members:
    place: np.ndarray  # among the caller's series
    scaler: Scaler
    series: Series
    seen: OnDevice = None  # the points as the paper's balls see them
    seeds: Seeds | None = None
    innovations: Innovations | None = None
    projection: np.ndarray | None = None  # (components, D + 1), of very wide rows
    mapped: OnDevice = None  # the innovations or the projected points, which refinement then sees
    mapped_seeds: Seeds | None = None


@dataclass
class Phases:
    """What was found of some members of a group, all of which have the same number of phases."""

    members: np.ndarray  # their places in the group
    converged: np.ndarray
    scores: np.ndarray  # (counts,) of each count, or minus infinity
    shortest_stay: np.ndarray
    model: Model | None = None
    levels: np.ndarray | None = None  # (k,) by which the phases are numbered
    labels: OnDevice = None
    probabilities: OnDevice = None
    ball_weights: np.ndarray | None = None


def with_seeds(backend: Backend, members: Members, settings: Settings, draws: Draws) -> Members:
    series = members.series
    given = settings.given_centers(members.series.points.height)
    shared = find_innovations(backend, series.points, series.n_columns) if series.lags else None
    seen = series.points
    if shared and not settings.refine:
        xp, window, seeded = backend.xp, settings.shuffle_window, []
        for member, bounds in enumerate(series.bounds):
            points = shuffle_windows(xp, series.points[member], bounds, window, draws.generator("shuffle"))
            seeded.append(
                points
                if given is not None or shifts_in_mean(backend, shared.innovations[member])
                else folded(xp, points)
            )
        seen = Ragged.of(seeded)
        shared = None
    if given is None:
        seeds = draw_seeds(backend, seen, settings.n_balls, draws)
    else:
        centers = [scaler.scale(given) for scaler in apart(members.scaler, len(seen))]
        seeds = Seeds.given(seen, np.clip(centers, -FARTHEST, FARTHEST).astype(np.float32))
    n_balls = settings.n_balls if given is None else len(given)
    members = replace(members, seen=seen, seeds=seeds)
    if shared:
        members = replace(members, innovations=shared, mapped=shared.innovations)
    elif settings.refine and series.n_columns > MOST_COLUMNS:
        projection = leading_axes(backend, series.points, draws)
        members = replace(members, projection=projection, mapped=backend.run(Affine(series.points, projection)))
    else:
        return members
    return replace(members, mapped_seeds=draw_seeds(backend, members.mapped, n_balls, draws))


class Group:
    """Members of one shape, with their balls grown and each ball's rows segmented by HFS."""

    def __init__(
        self,
        backend: Backend,
        rows: Sequence[Rows],
        members: Members,
        settings: Settings,
        draws: Draws,
        guidance: Guidance | None,
    ) -> None:
        self.backend = backend
        self.members = members
        self.settings = settings
        self.draws = draws
        self.rows = [rows[place] for place in members.place.tolist()]
        self.series = members.series
        self.everyone = np.arange(len(members.place))
        self.guidance = guidance or Guidance()
        self._is_single = guidance is not None

        self.balls, bits = self.grow(members.seen, members.seeds)
        self.min_run = self._floor(bits)
        penalty = penalty_value(settings.penalty, self.series.n_points)
        segments = backend.run(Segment(bits, self.series.bounds, penalty, self.min_run))
        self.emissions = Emissions(
            segments, bits, self.series.n_points, backend.run(Switches(segments, self.series.n_points))
        )
        self.autocorrelation = Autocorrelation.of(backend, self.series)

    @cached_property
    def are_levels(self) -> np.ndarray:
        """(members,): whether the rows are slow levels, which refinement must be held to."""
        if self.series.lags:
            return np.zeros(len(self.everyone), bool)
        return self.autocorrelation.are_levels(self.backend)

    def grow(self, points: Ragged, seeds: Seeds | None) -> tuple[Balls, Ragged]:
        assert seeds
        return grow_balls(self.backend, points, seeds, self.settings.ball_fraction, self._is_single)

    def _floor(self, bits: Ragged) -> np.ndarray:
        settings = self.settings
        if not isinstance(settings.min_run, str):
            return np.full(len(bits), int(settings.min_run))
        # Shuffling leaves each window looking like a short phase, so the floor must reach past one.
        floor = min(2 * int(settings.shuffle_window) // 3, 20) if settings.lags and not settings.refine else 1
        return np.maximum(automatic_min_run(self.backend, bits, self.series.n_points), floor)

    def cluster(self, series: np.ndarray, n_phases: int, effort: clustering.Effort) -> Reclustered:
        rule, rate = self.settings.weighting, self.settings.learning_rate
        return clustering.cluster(self.backend, take(self.emissions, series), n_phases, rule, rate, effort, self.draws)

    def levels(self, places: np.ndarray, labels: Ragged, n_phases: int) -> tuple[np.ndarray, np.ndarray]:
        series = take(self.series, places)
        scaler = take(self.members.scaler, places)
        if self.settings.order_by is None:
            return levels_of(self.backend, series, scaler, labels, n_phases)
        names = (self.rows[member].names for member in places.tolist())
        columns = np.array([self.settings.ordering_column(each, series.n_columns) for each in names])
        return means_of(self.backend, series, scaler, labels, n_phases, columns)

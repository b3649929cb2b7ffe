"""The stages in order. A fit is cut in two at HFS, so that many series can share that launch."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array, Chain, Events, Segmentation
from .durations import likeliest_lasting
from .echoes import Echoes
from .fit import Fit
from .labelling import smoothed_labels, without_missing
from .numbering import calm_first
from .paper import clustering
from .paper.balls import choose_centers, grow_balls
from .paper.hfs import automatic_min_run, penalty_value
from .refinement import selection
from .refinement.design import build_design
from .refinement.dynamics import Innovations, affine
from .refinement.evidence import Evidence
from .refinement.model import Model
from .refinement.run import Problem, Run, refine, top_phase
from .refinement.starts import slow_directions, spread_start
from .rows.embedding import (
    FARTHEST,
    Scaler,
    Series,
    embed,
    first_rows,
    fit_scaler,
    missing_rows,
    nearest_points,
    scale_columns,
    shuffle_windows,
)
from .settings import Settings, make_generator

FEWEST_ROWS = 20


def prepare(backend: Backend, rows: Array, bounds: np.ndarray, lags: int, standardize: bool) -> tuple[Scaler, Series]:
    xp = backend.xp
    missing = missing_rows(xp, rows)
    usable = len(rows) - (0 if missing is None else int(missing.sum()))
    if usable >= FEWEST_ROWS + lags:
        scaler = fit_scaler(backend, rows, missing, standardize)
        series = embed(backend, scale_columns(xp, rows, scaler), missing, bounds, lags)
        if (usable := series.n_points) >= FEWEST_ROWS:
            return scaler, series
    with_lags = f", each after {lags} others in its sequence" if lags else ""
    empty = [] if missing is None else np.flatnonzero(backend.to_host(xp.isnan(rows).all(axis=0))).tolist()
    raise ValueError(
        f"Too few rows: decoding needs at least {FEWEST_ROWS} with no missing value{with_lags}, and X has "
        f"{usable} (n_samples={len(rows)}). "
        + (f"Drop the empty columns, at positions {empty}." if empty else "Pass a longer series.")
    )


class Fitting:
    """A fit whose balls are grown. Search ``events``, and pass the result to ``finish``."""

    def __init__(
        self, backend: Backend, rows: Array, bounds: np.ndarray, settings: Settings, earlier: Fit | None = None
    ) -> None:
        xp = backend.xp
        self._backend, self._settings, self._rng = backend, settings, make_generator(settings.random_state)
        given = settings.given_centers(rows.shape[1] * (settings.lags + 1))
        self._scaler, self._series = prepare(backend, rows, bounds, int(settings.lags), settings.standardize)
        self._echoes, self._earlier, self._rows = Echoes(backend, self._series), earlier, rows if earlier else None
        points, n_points = self._series.points, self._series.n_points
        shuffled = settings.lags and not settings.refine
        if shuffled:
            points = shuffle_windows(xp, self._series, settings.shuffle_window, self._rng)
        if given is None:
            centers = choose_centers(backend, points, settings.n_balls, self._rng)
        else:
            scaled = np.clip(self._scaler.scale(given), -FARTHEST, FARTHEST)
            centers = xp.asarray(np.ascontiguousarray(scaled, np.float32))
        self._balls, bits = grow_balls(backend, points, centers, settings.ball_fraction)
        if isinstance(settings.min_run, str):
            # Shuffling leaves each window looking like a short phase, so the floor must reach past one.
            floor = min(2 * settings.shuffle_window // 3, 20) if shuffled else 1
            min_run = max(automatic_min_run(backend, bits, n_points), floor)
        else:
            min_run = settings.min_run
        self.events = Events(bits, self._series.bounds, penalty_value(settings.penalty, n_points), int(min_run))

    def _cluster(self, found: Segmentation, n_phases: int, effort: clustering.Effort) -> clustering.Clusters:
        rule, rate = self._settings.weighting, self._settings.learning_rate
        return clustering.cluster(self._backend, found, self.events, n_phases, rule, rate, effort, self._rng)

    def finish(self, found: Segmentation) -> Fit:
        backend, xp, series = self._backend, self._backend.xp, self._series
        model, probabilities, scores = None, None, dict[int, float]()
        if self._settings.refine:
            problem = self._problem()
            run, scores = self._resume(problem, self._earlier) if self._earlier else self._refine(problem, found)
            if run and run.n_phases > 2 and not self._earlier:
                run.discount_drift()
            model, probabilities, labels = self._settle(problem, run)
            n_phases, converged = model.n_phases, run is None or run.converged
            rule, of_points = self._settings.weighting, self._of_points(labels)
            weights = clustering.weights_for(backend, found, self.events.bits, of_points, n_phases, rule)
        else:
            asked = int(self._settings.n_phases)
            clusters = self._cluster(found, asked, clustering.THOROUGH)
            order = calm_first(backend, series, self._scaler, clusters.labels, asked)
            numbers = np.zeros(asked, np.int16)
            numbers[order] = np.arange(len(order))
            labels = xp.asarray(numbers)[clusters.labels]
            if series.usable is not None:
                labels = labels[nearest_points(xp, series)]
            if (least := self._settings.min_duration) > 1:
                certain = labels == xp.arange(len(order))[:, None]
                labels = likeliest_lasting(backend, labels, certain, series.input_bounds, least)
            labels = without_missing(backend, labels, series.missing)
            n_phases, converged, weights = len(order), clusters.converged, clusters.weights
        return Fit(
            scaler=self._scaler,
            lags=series.lags,
            balls=self._balls,
            ball_weights=backend.to_host(weights),
            min_run=self.events.min_run,
            stretches=found,
            usable=series.usable,
            bounds=series.input_bounds,
            labels=labels,
            probabilities=probabilities,
            model=model,
            n_phases=n_phases,
            converged=converged,
            scores=scores,
            echoes=not series.lags and self._echoes.within(self._of_points(labels), n_phases),
        )

    def _of_points(self, labels: Array) -> Array:
        return labels if self._series.usable is None else labels[self._series.usable]

    def _problem(self) -> Problem:
        backend, series, settings = self._backend, self._series, self._settings
        points, balls, bits, innovations = series.points, self._balls, self.events.bits, None
        if series.lags:
            innovations = Innovations(backend, points, series.n_columns)
            points = affine(backend.xp, innovations.to_innovation, points, backend.xp.matmul)
            centers = choose_centers(backend, points, len(balls.radii), self._rng)
            balls, bits = grow_balls(backend, points, centers, settings.ball_fraction)
        restart = first_rows(backend.xp, series.bounds)
        return Problem(backend, build_design(backend, points), innovations, balls, bits, restart)

    def _refine(self, problem: Problem, found: Segmentation) -> tuple[Run | None, dict[int, float]]:
        asked, directions = self._settings.n_phases, cache(lambda: slow_directions(problem))

        def fit(n_phases: int) -> Run:
            def other_starts() -> list[Array]:
                return [start for slow in directions() if (start := slow.labels(n_phases, self._rng)) is not None]

            graded = directions()[0].grades(n_phases) if n_phases > 2 and not self._echoes.everywhere else None
            start = self._cluster(found, n_phases, clustering.ROUGH).labels
            return refine(problem, start, n_phases, other_starts, graded)

        if isinstance(asked, str):
            return selection.choose_count(problem, fit)
        run = selection.without_spare_phases(problem, fit(int(asked))) if asked > 1 else None
        if run is None and asked > 1 and (start := spread_start(problem, int(asked), self._rng)) is not None:
            run = selection.without_spare_phases(problem, refine(problem, start, int(asked)))
        return run, {1: 0.0} | ({run.n_phases: selection.score(run)} if run else {})

    def _resume(self, problem: Problem, earlier: Fit) -> tuple[Run | None, dict[int, float]]:
        backend, series, model = self._backend, self._series, earlier.model
        assert model
        columns = scale_columns(backend.xp, self._rows, earlier.scaler)
        as_before = embed(backend, columns, series.missing, series.input_bounds, series.lags)
        known = model.smooth(backend, as_before)
        known = known if series.usable is None else backend.xp.take(known, series.usable, axis=1)
        run = Run(problem, top_phase(backend.xp, known), model.n_phases, graded=not model.evidence.ball_weight)
        run.resume(known, model.alone(backend, as_before), model.chain, model.evidence.temper)
        return run, {1: 0.0, run.n_phases: selection.score(run)}

    def _settle(self, problem: Problem, run: Run | None) -> tuple[Model, Array, Array]:
        """Number the phases, and label the rows by the very path that ``predict`` takes."""
        backend, series = self._backend, self._series
        model = Model(run.evidence(), run.chain) if run else _single_phase(problem)

        def numbering(labels: Array) -> np.ndarray:
            if self._earlier:
                return np.arange(model.n_phases)
            return calm_first(backend, series, self._scaler, labels, model.n_phases)

        order = numbering(top_phase(backend.xp, run.probabilities)) if run else np.zeros(1, np.int64)
        for _ in range(model.n_phases + 1):
            model = model.reordered(order)
            probabilities = model.smooth(backend, series, (problem.design.features, problem.bits))
            labels = smoothed_labels(backend, probabilities, series, self._settings.min_duration)
            order = numbering(self._of_points(labels))
            if np.array_equal(order, np.arange(model.n_phases)):
                break
        return model, probabilities, labels


def _single_phase(problem: Problem) -> Model:
    basis, balls = problem.design.basis, problem.balls
    dynamics = problem.innovations.unchanging() if problem.innovations else None
    weights, ratios = np.zeros((1, basis.size), np.float32), np.ones((len(balls.radii), 1), np.float32)
    evidence = Evidence(basis, balls, dynamics, weights, ratios, 0.0, 1.0)
    return Model(evidence, Chain(np.ones((1, 1)), np.ones(1)))

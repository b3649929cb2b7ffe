"""The stages in order, for one series. ``backends.driver`` advances any number of these together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.driver import Steps
from ..backends.protocol import Backend
from ..backends.records import FARTHEST, Array, Chain, Emissions, Events
from ..backends.requests import Relabel, Segment, Tally, Top
from .durations import likeliest_lasting
from .echoes import Echoes, echo_rows
from .fit import Fit
from .labelling import smoothed_labels, without_missing
from .numbering import by_clear_spread, calm_first
from .paper import clustering
from .paper.balls import center_rows, grow_around, grow_balls
from .paper.folding import folded, shifts_in_mean
from .paper.hfs import automatic_min_run, penalty_value
from .refinement import selection
from .refinement.design import build_design, design_rows
from .refinement.dynamics import Innovations, affine
from .refinement.evidence import Evidence
from .refinement.model import Model
from .refinement.run import Problem, Run, start_run
from .refinement.trials import Trials
from .rows.embedding import Rows, nearest_points, prepare, prepare_new, shuffle_windows
from .rows.sampling import gathered
from .settings import Settings, make_generator


class _Phases(NamedTuple):
    labels: Array
    probabilities: Array | None
    model: Model | None
    ball_weights: np.ndarray
    levels: np.ndarray
    converged: bool
    scores: dict[int, float]


def fit_series(backend: Backend, rows: Rows, settings: Settings, earlier: Fit | None = None) -> Steps[Fit]:
    """``earlier`` is the fit that a warm start goes on from."""
    return _Fitting(backend, rows, settings, earlier).steps()


class _Fitting:
    def __init__(self, backend: Backend, rows: Rows, settings: Settings, earlier: Fit | None) -> None:
        self._backend, self._rows, self._settings, self._earlier = backend, rows, settings, earlier
        self._rng = make_generator(settings.random_state)

    def steps(self) -> Steps[Fit]:
        settings = self._settings
        self._scaler, self._series = yield from prepare(
            self._backend, self._rows, int(settings.lags), settings.standardize
        )
        series, bits = self._series, (yield from self._grow())
        min_run = yield from self._min_run(bits)
        found = yield Segment(Events(bits, series.bounds, penalty_value(settings.penalty, series.n_points), min_run))
        self._emissions = Emissions(found, bits, series.n_points)
        phases = yield from (self._refined() if settings.refine else self._clustered())
        echoes = not series.lags and (
            yield from self._echoes.within(series.of_points(phases.labels), len(phases.levels))
        )
        return Fit(
            scaler=self._scaler,
            lags=series.lags,
            balls=self._balls,
            min_run=min_run,
            stretches=found,
            usable=series.usable,
            bounds=series.input_bounds,
            n_phases=len(phases.levels),
            recent=self._recent(),
            echoes=echoes,
            **phases._asdict(),
        )

    def _recent(self) -> np.ndarray:
        values, bounds = self._rows.values, self._rows.bounds
        if not (lags := self._series.lags):
            return np.empty((0, values.shape[1]))
        last = values[max(len(values) - lags, int(bounds[-2])) :]
        return np.array(last if isinstance(last, np.ndarray) else last.get(), np.float64)

    def _grow(self) -> Steps[Array]:
        settings, series, points = self._settings, self._series, self._series.points
        given, n_points = settings.given_centers(len(points)), series.n_points
        if settings.lags and not settings.refine:
            xp, to_innovation = self._backend.xp, Innovations(self._backend, points, series.n_columns).to_innovation
            shifts = shifts_in_mean(self._backend, affine(xp, to_innovation, points, xp.matmul))
            points = shuffle_windows(xp, series, settings.shuffle_window, self._rng)
            points = points if shifts or given is not None else folded(xp, points)
        self._design_rows, windows = design_rows(len(points), n_points), echo_rows(n_points)
        drawn = center_rows(n_points, settings.n_balls, self._rng) if given is None else np.arange(0)
        sample, self._design_sample, echoes = yield from gathered(points, drawn, self._design_rows, windows)
        self._echoes = Echoes(windows, echoes[-series.n_columns :])
        if given is None:
            self._balls, bits = yield from grow_balls(
                points, sample, settings.n_balls, settings.ball_fraction, self._rng
            )
        else:
            centers = np.ascontiguousarray(np.clip(self._scaler.scale(given), -FARTHEST, FARTHEST), np.float32)
            self._balls, bits = yield from grow_around(points, centers, settings.ball_fraction)
        return bits

    def _min_run(self, bits: Array) -> Steps[int]:
        settings = self._settings
        if not isinstance(settings.min_run, str):
            return int(settings.min_run)
        # Shuffling leaves each window looking like a short phase, so the floor must reach past one.
        floor = min(2 * int(settings.shuffle_window) // 3, 20) if settings.lags and not settings.refine else 1
        return max((yield from automatic_min_run(bits, self._series.n_points)), floor)

    def _cluster(
        self, n_phases: int, effort: clustering.Effort, rng: np.random.Generator
    ) -> Steps[clustering.Clusters]:
        return clustering.cluster(
            self._emissions, n_phases, self._settings.weighting, self._settings.learning_rate, effort, rng
        )

    def _clustered(self) -> Steps[_Phases]:
        """The paper's method."""
        backend, series, asked = self._backend, self._series, int(self._settings.n_phases)
        clusters = yield from self._cluster(asked, clustering.THOROUGH, self._rng)
        order, levels = yield from calm_first(series, self._scaler, clusters.labels, asked)
        numbers = np.zeros(asked, np.int16)
        numbers[order] = np.arange(len(order))
        labels = yield Relabel(clusters.labels, numbers)
        if series.usable is not None:
            labels = labels[nearest_points(backend.xp, series)]
        if (least := self._settings.min_duration) > 1:
            certain = labels == backend.xp.arange(len(order))[:, None]
            labels = likeliest_lasting(backend, labels, certain, series.input_bounds, least)
        labels = without_missing(backend, labels, series.missing)
        return _Phases(labels, None, None, clusters.weights, levels[order], clusters.converged, {})

    def _refined(self) -> Steps[_Phases]:
        problem, series = (yield from self._problem()), self._series
        resumed = (yield from self._resume(problem, self._earlier)) if self._earlier else None
        run, scores = resumed or (yield from self._search(problem))
        is_warm = resumed is not None
        del resumed
        model, order = Model((yield from run.evidence()), run.chain) if run else _single_phase(problem), None
        converged = run is None or run.converged
        if run and not is_warm:
            order, _ = yield from calm_first(series, self._scaler, (yield Top(run.probabilities)), run.n_phases)
        del run
        # The rows are labelled by the very path that ``predict`` takes, which may reorder two close phases.
        for _ in range(model.n_phases + 1):
            model = model if order is None else model.reordered(order)
            probabilities = yield from model.smooth(problem.xp, series, (problem.design.features, problem.bits))
            labels = yield from smoothed_labels(self._backend, probabilities, series, self._settings.min_duration)
            order, levels = yield from calm_first(series, self._scaler, series.of_points(labels), model.n_phases)
            if is_warm:
                order = by_clear_spread(levels, model.chain.initial * series.n_points, np.arange(model.n_phases))
            if np.array_equal(order, np.arange(model.n_phases)):
                break
        rule = self._settings.weighting
        weights = yield from clustering.weights_for(self._emissions, series.of_points(labels), model.n_phases, rule)
        return _Phases(labels, probabilities, model, weights, levels, converged, scores)

    def _problem(self) -> Steps[Problem]:
        xp, series, rng = self._backend.xp, self._series, self._rng
        points, sample, balls, bits, innovations = (
            series.points,
            self._design_sample,
            self._balls,
            self._emissions.bits,
            None,
        )
        if series.lags:
            innovations, n_balls = Innovations(self._backend, points, series.n_columns), len(balls.radii)
            points = affine(xp, innovations.to_innovation, points, xp.matmul)
            drawn, sample = yield from gathered(points, center_rows(series.n_points, n_balls, rng), self._design_rows)
            balls, bits = yield from grow_balls(points, drawn, n_balls, self._settings.ball_fraction, rng)
        design = yield from build_design(points, self._design_rows, sample)
        return Problem(xp, design, innovations, balls, bits, series.bounds)

    def _search(self, problem: Problem) -> Steps[tuple[Run | None, dict[int, float]]]:
        def paper_start(n_phases: int, rng: np.random.Generator) -> Steps[Array]:
            return (yield from self._cluster(n_phases, clustering.ROUGH, rng)).labels

        asked, trials = self._settings.n_phases, Trials(problem, paper_start, not self._echoes.everywhere)
        if isinstance(asked, str):
            run, scores = yield from selection.choose_count(trials, self._rng)
        else:
            run = yield from selection.with_count(trials, int(asked), self._rng)
            scores = {1: 0.0} | ({run.n_phases: selection.score(run)} if run else {})
        if run and run.n_phases > 2:
            yield from run.discount_drift()
        return run, scores

    def _resume(self, problem: Problem, earlier: Fit) -> Steps[tuple[Run | None, dict[int, float]] | None]:
        """None where the earlier phases are no longer in the rows: an empty phase would stay empty for ever."""
        xp, model = problem.xp, earlier.model
        assert model
        series = yield from prepare_new(self._backend, self._rows, earlier.scaler, earlier.lags)
        known = yield from model.smooth(xp, series)
        known = known if series.usable is None else xp.take(known, series.usable, axis=1)
        run = yield from start_run(problem, (yield Top(known)), model.n_phases, graded=not model.evidence.ball_weight)
        yield from run.resume(known, (yield from model.alone(xp, series)), model.chain, model.evidence.temper)
        sizes = (yield Tally(problem.bits, (yield Top(run.probabilities)), run.n_phases)).sizes
        return (run, {1: 0.0, run.n_phases: selection.score(run)}) if sizes.all() and run.score > 0 else None


def _single_phase(problem: Problem) -> Model:
    basis, balls = problem.design.basis, problem.balls
    dynamics = problem.innovations.unchanging() if problem.innovations else None
    weights, ratios = np.zeros((1, basis.size), np.float32), np.ones((len(balls.radii), 1), np.float32)
    evidence = Evidence(basis, balls, dynamics, weights, ratios, ball_weight=0.0, temper=1.0, bulk=None)
    return Model(evidence, Chain(np.ones((1, 1)), np.ones(1)))

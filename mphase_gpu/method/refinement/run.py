"""Refinement: alternate between the evidence that the phases imply, and the phases that it implies.

With p[t] the probabilities of row t, one step is

    M-step  evidence(x) = softmax regression of p on the features of x, over the phases' shares
            transition  = the expected switches, discounted
    E-step  p           = forward-backward over evidence(x[t]) ** temper and the transition

A member is one start on one series. All members of a group have the same number of phases.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backends.algebra import contrasts, diagonal
from ...backends.groups import Ragged, replaced, take, where
from ...backends.protocol import Backend
from ...backends.records import Bulk, Chain, OnDevice, Regressed
from ...backends.requests import BlockSquares, FindBulk, JudgeBalls, Smooth, Start
from .. import tuning
from ..paper.balls import Balls
from .design import Design
from .dynamics import Dynamics, Innovations, fit_dynamics
from .evidence import Evidence
from .model import Model
from .projection import as_dynamics
from .regression import Regression, fit_regression


@dataclass(frozen=True)
class Problem:
    """What all starts on a group of series share. With lags, the design and the balls are of the innovations."""

    backend: Backend
    design: Design
    innovations: Innovations | None
    balls: Balls
    bits: OnDevice
    bounds: np.ndarray
    shortest_stay: float
    transition: np.ndarray | None = None  # (k, k), where it is given
    projection: np.ndarray | None = None  # (components, D + 1), if the design is of projected points
    pins: OnDevice | None = None  # (k, N) of a single series: added to the logits of rows whose phase is known

    @property
    def n_rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.bounds[:, -1])


@dataclass
class Runs:
    regression: Regression
    probabilities: OnDevice  # (k, N)
    sizes: np.ndarray  # (k,) expected rows
    pairs: np.ndarray  # (k, k) expected transitions
    chain: Chain  # that gave the probabilities
    log_shares: np.ndarray  # (k,) of the regression's own probabilities
    temper: np.ndarray
    learns_temper: np.ndarray
    ball_ratios: OnDevice  # (V, k)
    is_smooth_only: np.ndarray  # whether it does without the balls, which depend on the seed
    dynamics: Dynamics | None
    row_weights: OnDevice | None  # (k, N), of the dynamics' t kernel
    fit_by_phase: np.ndarray  # (k, k): the mean log evidence for one phase among the rows of another
    score: np.ndarray  # the log marginal likelihood against a single phase
    steps: np.ndarray
    converged: np.ndarray
    ball_drift: np.ndarray  # how far the probabilities have moved since the balls were counted
    curvature_drift: np.ndarray  # and since the curvature was measured

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def series(self) -> np.ndarray:
        return self.regression.series

    @property
    def n_phases(self) -> int:
        return self.sizes.shape[1]

    @property
    def switches(self) -> np.ndarray:
        return self.pairs.sum(axis=2).sum(axis=1) - diagonal(self.pairs).sum(axis=1)


def fit_chain(problem: Problem, pairs: np.ndarray, sizes: np.ndarray) -> Chain:
    """leave[i, j] = (persistence * pairs[i, j] + 0.5 / (k - 1)) / (rows of i + stay), and at most 1 / stay in all."""
    k = sizes.shape[1]
    stay = problem.shortest_stay
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    if problem.transition is not None:
        return Chain(np.tile(np.maximum(problem.transition, 1e-12), (len(sizes), 1, 1)), shares)
    persistence = 1 - (1 - tuning.PERSISTENCE) * min((stay - 1) / (tuning.USUAL_STAY - 1), 1)
    leaving = (
        (persistence * pairs + 0.5 / (k - 1))
        * (1 - np.eye(k))
        / (pairs.sum(axis=2, keepdims=True) + min(stay, tuning.USUAL_STAY))
    )
    leaving /= np.maximum(1, max(stay, 1.001) * leaving.sum(axis=2, keepdims=True))
    return Chain(leaving + np.eye(k) * (1 - leaving.sum(axis=2, keepdims=True)), shares)


def _ones(backend: Backend, count: int, *shape: int) -> Ragged:
    return Ragged.repeated(backend.xp.asarray(np.ones(shape, np.float32)), count)


def start_runs(
    problem: Problem, series: np.ndarray, labels: Ragged, n_phases: int, smooth_only: np.ndarray | bool = False
) -> Runs:
    """A start's own switches are noisy, so only those between rows a few apart are counted."""
    backend = problem.backend
    count = len(series)
    stride = int(min(problem.shortest_stay, tuning.USUAL_STAY))
    started = backend.run(Start(labels, n_phases, stride))
    sizes = started.sizes + 1e-3
    pairs = started.pairs + (stride - 1) * np.eye(n_phases) * started.pairs.sum(axis=2, keepdims=True)
    chain = fit_chain(problem, pairs, sizes)
    shared = take(problem.innovations, series)
    dynamics = shared.unchanging(n_phases) if shared else None
    return Runs(
        regression=Regression.start(problem.design, series, chain.initial, labels.widths),
        probabilities=started.probabilities,
        sizes=sizes,
        pairs=pairs,
        chain=chain,
        log_shares=np.log(chain.initial),
        temper=np.ones(count),
        learns_temper=np.ones(count, bool),
        ball_ratios=_ones(backend, count, problem.bits.height, n_phases),
        is_smooth_only=np.full(count, smooth_only),
        dynamics=dynamics,
        row_weights=shared and dynamics and backend.run(dynamics.factors(shared.points)).row_weights,
        fit_by_phase=np.zeros(pairs.shape),
        score=np.full(count, -np.inf),
        steps=np.zeros(count, np.int64),
        converged=np.zeros(count, bool),
        ball_drift=np.full(count, np.inf),
        curvature_drift=np.full(count, np.inf),
    )


def count_balls(problem: Problem, runs: Runs) -> Runs:
    """Counts the balls again where they are stale. A row's own label is left out of the rates that it is judged by."""
    if not (stale := (runs.ball_drift > tuning.STALE_BALLS) & ~runs.is_smooth_only).any():
        return runs
    judged = problem.backend.run(JudgeBalls(problem.bits[runs.series[stale]], runs.probabilities[stale]))
    return replace(
        runs,
        regression=replace(runs.regression, balls=replaced(runs.regression.balls, stale, judged.evidence)),
        ball_ratios=replaced(runs.ball_ratios, stale, judged.ratios),
        ball_drift=np.where(stale, 0, runs.ball_drift),
    )


def variance_inflation(
    problem: Problem, fitted: Regressed, probabilities: Ragged, sizes: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """The variance inflation of the log evidence over blocks of ``width`` rows, less three standard errors.

    Each phase's mean is taken out first.
    It is above 1 where rows partly repeat their neighbours, as trading volume does.
    """
    across = contrasts(sizes.shape[1]).T
    mix = np.concatenate(
        [np.broadcast_to(across, (len(sizes), *across.shape)), -across @ fitted.cross / sizes[:, None]], axis=2
    )
    blocks, rows = problem.backend.run(BlockSquares(fitted.log_fitted, probabilities, mix, width)).T
    return np.maximum(1, blocks / np.maximum(rows, 1e-20) - 3 * np.sqrt(2 / (probabilities.widths // width)))


def m_step(problem: Problem, runs: Runs, targets: Ragged) -> tuple[Runs, Ragged]:
    """The evidence and the chain that fit ``targets``; and the (k, N) logits. The score becomes minus their cost."""
    backend, runs, steps = problem.backend, count_balls(problem, runs), runs.steps
    is_stale = (
        (steps < tuning.TRIAL_STEPS)
        | (runs.curvature_drift > tuning.STALE_CURVATURE)
        | ((steps + 1) % tuning.CURVATURE_STEPS == 0)
    )
    regression, fitted = fit_regression(backend, problem.design, runs.regression, targets, runs.temper, is_stale)
    temper = runs.temper
    logits = fitted.log_fitted
    cross = fitted.cross
    cost = regression.penalty + regression.posterior.occam
    if (due := is_stale & runs.learns_temper & (steps > 0)).any():
        width = np.full(np.count_nonzero(due), tuning.INFLATION_ROWS)
        inflation = variance_inflation(problem, take(fitted, due), runs.probabilities[due], runs.sizes[due], width)
        temper = replaced(temper, due, inflation**-tuning.INFLATION_POWER)
    dynamics, row_weights = runs.dynamics, runs.row_weights
    if problem.innovations and row_weights is not None:
        shared = take(problem.innovations, runs.series)
        dynamics, of_dynamics = fit_dynamics(backend, shared, runs.probabilities, runs.sizes, row_weights)
        past = backend.run(dynamics.factors(shared.points, logits, runs.probabilities))
        logits = past.logits
        row_weights = past.row_weights
        cross = cross + past.cross
        cost = cost + of_dynamics
    return replace(
        runs,
        regression=regression,
        chain=fit_chain(problem, runs.pairs, runs.sizes),
        # Dividing by the fitted shares makes each ratio a density however far the regression has come.
        log_shares=np.log(fitted.sizes / targets.widths[:, None] + 1e-20),
        temper=temper,
        dynamics=dynamics,
        row_weights=row_weights,
        fit_by_phase=temper[:, None, None] * cross / runs.sizes[:, None],
        score=-cost,
        curvature_drift=np.where(is_stale, 0, runs.curvature_drift),
    ), logits


def e_step(problem: Problem, runs: Runs, logits: Ragged) -> Runs:
    """The probabilities that the evidence and the chain imply."""
    if problem.pins is not None:
        logits = Ragged.of([logits[member] + problem.pins for member in range(len(runs))])
    smoothed = problem.backend.run(
        Smooth(logits, runs.log_shares, runs.temper, problem.bounds[runs.series], runs.chain, runs.probabilities)
    )
    change = smoothed.change / (2 * logits.widths)
    steps = runs.steps + 1
    of_quantiles = np.where(steps < tuning.QUANTILE_STEPS, *tuning.QUANTILE_TOLERANCES)
    is_still = change < np.where(runs.is_smooth_only, of_quantiles, tuning.TOLERANCE)
    return replace(
        runs,
        probabilities=smoothed.probabilities,
        sizes=smoothed.sizes + 1e-3,
        pairs=smoothed.pairs,
        score=runs.score + smoothed.log_likelihood,
        steps=steps,
        converged=runs.converged | (is_still & (steps > tuning.TRIAL_STEPS)),
        ball_drift=runs.ball_drift + change,
        curvature_drift=runs.curvature_drift + change,
    )


def step(problem: Problem, runs: Runs, count: int = 1) -> Runs:
    for _ in range(count if len(runs) else 0):
        runs = e_step(problem, *m_step(problem, runs, runs.probabilities))
    return runs


def converge(problem: Problem, runs: Runs) -> Runs:
    while (moving := ~runs.converged & (runs.steps < tuning.MOST_STEPS)).any():
        runs = where(moving, partial(step, problem), runs)
    return runs


def _projecting(problem: Problem, series: np.ndarray, n_phases: int) -> Dynamics | None:
    return None if problem.projection is None else as_dynamics(problem.projection[series], n_phases)


def _bulk(problem: Problem, series: np.ndarray, sampled_probabilities: Ragged) -> Bulk:
    basis = take(problem.design.basis, series)
    points = problem.design.points[series]
    return problem.backend.run(FindBulk(points, sampled_probabilities, basis.center, basis.axes[:, : points.height]))


def model_of(problem: Problem, runs: Runs) -> Model:
    design = problem.design
    series = runs.series
    weights = runs.regression.weights(problem.design)
    weights[:, :, 0] -= runs.log_shares
    evidence = Evidence(
        basis=take(design.basis, series),
        balls=take(problem.balls, series),
        dynamics=runs.dynamics or _projecting(problem, series, runs.n_phases),
        weights=weights.astype(np.float32),
        ball_ratios=problem.backend.stack(runs.ball_ratios),
        ball_weight=runs.regression.ball_weight * ~runs.is_smooth_only,
        temper=runs.temper,
        bulk=_bulk(problem, series, design.sampled(problem.backend, series, runs.probabilities)),
    )
    return Model(evidence, runs.chain)


def single_phase(problem: Problem, series: np.ndarray) -> Model:
    count = len(series)
    design = problem.design
    balls, innovations = take(problem.balls, series), take(problem.innovations, series)
    evidence = Evidence(
        basis=take(design.basis, series),
        balls=balls,
        dynamics=innovations.unchanging() if innovations else _projecting(problem, series, 1),
        weights=np.zeros((count, 1, design.basis.size), np.float32),
        ball_ratios=np.ones((*balls.radii.shape, 1), np.float32),
        ball_weight=np.zeros(count),
        temper=np.ones(count),
        bulk=_bulk(problem, series, _ones(problem.backend, count, 1, design.sample.size)),
    )
    return Model(evidence, Chain(np.ones((count, 1, 1)), np.ones((count, 1))))

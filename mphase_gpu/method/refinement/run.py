"""Refinement: alternate between the evidence that the phases imply and the phases that it implies."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array, Chain
from ..paper.balls import Balls
from ..rows.sampling import spread_rows
from .design import Design
from .dynamics import Dynamics, Innovations
from .evidence import Evidence, from_logits, log_mean_ratios
from .regression import Regression, contrasts

_TRIAL_STEPS = 2
_FEW_COLUMNS = 3
_CLEAR = 50.0  # log marginal likelihood
_MOST_STEPS = 60
_TOLERANCE = 2e-3  # mean change of a row's probabilities
# Grades of one quantity have no natural borders, which would creep for ever, and to where chance sends them.
_GRADED_STEPS, _GRADED_TOLERANCES = 12, (1e-3, 3e-2)
_WARM_STEPS, _WARM_SHARE, _UNSUITED = 3, 0.3, 0.15
_STALE_BALLS = 0.05  # the same change, summed since the balls' rates were counted
_STALE_CURVATURE = 0.03  # and since the regression's curvature was measured
_SAME_START = 0.8  # overlap of every phase at which two starts would end alike
_DISCOUNT = 0.6  # the full discount, 1, hides episodes of a few weeks in daily data
_MEMORY = 8  # rows over which the evidence's own serial dependence is measured
_LONGEST_MEMORY = 128
_DRIFT_STEPS = 2
_DRIFT_DISCOUNT = 0.75
_LEAD = 40.0, 0.25  # log marginal likelihood, and a share of it, by which a start must beat the graded one
_PERSISTENCE = 0.8  # share of the expected switches that is believed
_SHORTEST_STAY = 10


@dataclass(frozen=True)
class Problem:
    backend: Backend
    design: Design
    innovations: Innovations | None  # with lags, the design and the balls are of the innovations
    balls: Balls
    bits: Array
    restart: Array


def top_phase(xp: Any, probabilities: Array) -> Array:
    """``argmax`` along axis 0, which NumPy is slow at for a few long lines."""
    labels, top = xp.zeros(probabilities.shape[1], xp.int16), probabilities[0]
    for phase in range(1, len(probabilities)):
        labels = xp.maximum(labels, (probabilities[phase] > top) * np.int16(phase))
        top = xp.maximum(top, probabilities[phase])
    return labels


def _fit_chain(pairs: np.ndarray, shares: np.ndarray) -> Chain:
    """Expected transitions, with a prior of one switch and a discount that both favour staying."""
    away = 1 - np.eye(len(pairs))
    switches = _PERSISTENCE * pairs * away + away / (len(pairs) - 1) * 0.5
    leaving = switches / (pairs.sum(axis=1, keepdims=True) + _SHORTEST_STAY)
    leaving /= np.maximum(1, _SHORTEST_STAY * leaving.sum(axis=1, keepdims=True))
    return Chain(leaving + np.diag(1 - leaving.sum(axis=1)), shares)


class Run:
    """Refinement from one start."""

    def __init__(self, problem: Problem, labels: Array, n_phases: int, graded: bool = False) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self._problem, self.n_phases, self.graded = problem, n_phases, graded
        self.probabilities = (labels == xp.arange(n_phases, dtype=xp.int16)[:, None]).astype(xp.float32)
        self._measure_sizes()
        self._regression = Regression(backend, problem.design, self._shares)
        self._dynamics: Dynamics | None = None
        self._row_weights: Array = 1.0
        # A start's own switches are noisy, so only those between rows a few apart are counted.
        coarse = self.probabilities[:, ::_SHORTEST_STAY]
        pairs = backend.to_host(coarse[:, :-1] @ coarse[:, 1:].T).astype(np.float64)
        self._pairs = pairs + np.diag((_SHORTEST_STAY - 1) * pairs.sum(axis=1))
        self._ball_drift = self._curvature_drift = math.inf
        self.temper, self._memory = 1.0, _MEMORY
        self.steps, self.converged, self.score = 0, False, -math.inf

    def _measure_sizes(self) -> None:
        self._sizes = self.probabilities.sum(axis=1) + 1e-3
        sizes = self._problem.backend.to_host(self._sizes).astype(np.float64)
        self._shares = sizes / sizes.sum()

    def _count_balls(self) -> None:
        """The balls' evidence, with each row's own label left out of the rates that it is judged by."""
        backend, xp = self._problem.backend, self._problem.backend.xp
        if self.graded:
            self._ratios = xp.ones((len(self._problem.bits), self.n_phases), xp.float32)
            self._regression.use_balls(xp.zeros(self.probabilities.shape, xp.float32))
            return
        labels = top_phase(xp, self.probabilities)
        own = labels == xp.arange(self.n_phases, dtype=xp.int16)[:, None]
        counts = backend.count_in_balls(self._problem.bits, labels[None], self.n_phases)[0].T
        sizes = counts.sum(axis=1, keepdims=True)
        shares = (xp.count_nonzero(own, axis=1) + 1) / (len(labels) + self.n_phases)
        self._ratios = ((counts / shares + 1) / (sizes + 1)).astype(xp.float32)
        table = xp.concatenate([self._ratios, 1 / (sizes + 1), xp.ones(sizes.shape)], axis=1).astype(xp.float32)
        sums = backend.sum_over_balls(self._problem.bits, table, len(labels))
        others = sums[:-2] - own * sums[-2] / shares.astype(xp.float32)[:, None]
        self._regression.use_balls(log_mean_ratios(xp, xp.maximum(others, 0, out=others), sums[-1]))

    def _independent_share(self) -> float:
        """What a row's evidence is worth when it partly repeats its neighbours', as trading volume does."""
        xp, lines = self._problem.backend.xp, self._regression.logits
        n_blocks = lines.shape[1] // self._memory
        lines = lines - (lines @ self.probabilities.T / self._sizes) @ self.probabilities
        lines = lines[:, : n_blocks * self._memory].ravel()
        sums = lines.reshape(-1, self._memory) @ xp.ones(self._memory, xp.float32)
        inflation = float(xp.dot(sums, sums)) / max(float(xp.dot(lines, lines)), 1e-20)
        return max(1.0, inflation - 3 * math.sqrt(2 / n_blocks)) ** -(
            _DISCOUNT if self._memory == _MEMORY else _DRIFT_DISCOUNT
        )

    def step(self, chain: Chain | None = None, targets: Array | None = None) -> None:
        backend, xp, old = self._problem.backend, self._problem.backend.xp, self.probabilities
        if self._ball_drift > _STALE_BALLS:
            self._count_balls()
            self._ball_drift = 0.0
        rethink = self.steps < _TRIAL_STEPS or self._curvature_drift > _STALE_CURVATURE or self.steps % 3 == 2
        self._regression.fit(old if targets is None else targets, self.temper, rethink)
        # Dividing by the fitted shares makes each ratio a density however far the regression has come.
        self._log_shares = xp.log(self._regression.fitted.sum(axis=1, keepdims=True) / old.shape[1] + 1e-20)
        log_ratios = self._regression.log_fitted - self._log_shares
        if self.steps and rethink and self._memory == _MEMORY:
            self.temper = self._independent_share()
        complexity = self._regression.complexity
        if innovations := self._problem.innovations:
            self._dynamics, cost = innovations.fit(old, self._row_weights)
            log_factors, self._row_weights = innovations.log_factors(self._dynamics)
            log_ratios += log_factors
            complexity += cost

        log_ratios *= self.temper
        if self.n_phases > 2:
            self._fit_by_phase = log_ratios @ old.T / self._sizes
        self.chain = chain or _fit_chain(self._pairs, self._shares)
        evidence, taken_out = from_logits(xp, log_ratios)
        smoothed = backend.smooth(evidence, self._problem.restart, self.chain)
        self.probabilities, self._pairs = smoothed.probabilities, smoothed.pairs
        self._measure_sizes()

        self.score = smoothed.log_likelihood + float(taken_out.sum()) - complexity
        old -= self.probabilities
        change = float(xp.abs(old, out=old).sum()) / (2 * old.shape[1])
        self._ball_drift += change
        self._curvature_drift = change if rethink else self._curvature_drift + change
        self.steps += 1
        tolerance = _GRADED_TOLERANCES[self.steps >= _GRADED_STEPS] if self.graded else _TOLERANCE
        self.converged |= self.steps > _TRIAL_STEPS and change < tolerance

    @property
    def switches(self) -> float:
        return float(self._pairs.sum() - np.trace(self._pairs))

    def resume(self, probabilities: Array, alone: Array, earlier: Chain, temper: float) -> None:
        """Part of a step on from an earlier fit, and more only if that no longer suits the rows.

        The earlier fit gives ``probabilities`` with each row's neighbours, and ``alone`` without them.
        """
        self.probabilities, self.temper, self._memory = probabilities.copy(), temper, 0
        self._measure_sizes()
        self._count_balls()
        self._ball_drift, targets = 0.0, alone + _WARM_SHARE * (probabilities - alone)
        for _ in range(_WARM_STEPS):
            self._regression.fit(targets, temper, True)
        self.step(earlier, targets)
        self.converged = self._ball_drift < _UNSUITED
        self.converge()
        later = _fit_chain(self._pairs, self._shares)
        self.chain = Chain(
            self.chain.transition + _WARM_SHARE * (later.transition - self.chain.transition), later.initial
        )

    def converge(self) -> None:
        while not self.converged and self.steps < _MOST_STEPS:
            self.step()

    def discount_drift(self) -> None:
        """Three or more phases may be grades of one quantity, which also drifts within a grade.

        Rows then repeat each other over whole stays, and without this the phases flicker between neighbours.
        """
        n_rows = self.probabilities.shape[1]
        self._memory = int(max(_MEMORY, min(2 * n_rows / (self.switches + 1), _LONGEST_MEMORY, n_rows / 16)))
        if (temper := self._independent_share()) < 0.9 * self.temper:
            self.temper = temper
            for _ in range(_DRIFT_STEPS):
                self.step()

    def closest_phases(self) -> tuple[int, int, float]:
        """The two phases that are hardest to tell apart, and about the log likelihood that merging loses."""
        to_host = self._problem.backend.to_host
        fits, sizes = to_host(self._fit_by_phase), to_host(self.probabilities.sum(axis=1)) + 1e-3
        divergence = np.diag(fits) + np.diag(fits)[:, None] - fits - fits.T
        losses = divergence / (2 / sizes + 2 / sizes[:, None]) + np.diag(np.full(len(sizes), np.inf))
        first, second = divmod(int(losses.argmin()), len(sizes))
        return min(first, second), max(first, second), float(losses.min())

    def evidence(self) -> Evidence:
        problem, weights = self._problem, contrasts(self.n_phases) @ self._regression.weights
        weights[:, :1] -= problem.backend.to_host(self._log_shares)
        ratios, ball_weight = problem.backend.to_host(self._ratios), self._regression.ball_weight
        basis, balls = problem.design.basis, problem.balls
        return Evidence(basis, balls, self._dynamics, weights.astype(np.float32), ratios, ball_weight, self.temper)


def _alike(backend: Backend, first: Array, second: Array, n_phases: int) -> bool:
    xp = backend.xp
    rows, phases = spread_rows(xp, len(first), 1024), xp.arange(n_phases, dtype=xp.int16)[:, None]
    ours, theirs = ((labels[rows] == phases).astype(xp.float32) for labels in (first, second))
    overlap = backend.to_host(ours @ theirs.T)
    dice = 2 * overlap / np.maximum(overlap.sum(axis=0) + overlap.sum(axis=1, keepdims=True), 1)
    return bool(dice.max(axis=1).min() > _SAME_START)


def refine(
    problem: Problem,
    labels: Array,
    n_phases: int,
    others: Callable[[], list[Array]] = list,
    graded: Array | None = None,
) -> Run:
    """Try ``labels`` and each distinct one of the ``others`` briefly, and take the best to convergence.

    ``graded`` depends on no seed. Real markets have many optima of about equal score, so it wins any near tie.
    """
    backend = problem.backend

    def trial(start: Array, graded: bool = False) -> Run:
        run = Run(problem, start, n_phases, graded)
        for _ in range(_TRIAL_STEPS):
            run.step()
        return run

    # In one column, all that the balls add to the smooth features is the ticks that prices are rounded to.
    smooth_only = graded is not None and len(problem.design.basis.center) == 1
    best = trial(labels, smooth_only)
    # In a few columns the balls miss nothing, so two clear phases that refinement confirms need no rival.
    plain = n_phases == 2 and len(problem.design.basis.center) <= _FEW_COLUMNS and not problem.innovations
    if not (plain and best.score > _CLEAR and _alike(backend, labels, top_phase(backend.xp, best.probabilities), 2)):
        for start in others():
            if not _alike(backend, labels, start, n_phases):
                # A jittery start is tempered less, which must not count in its favour.
                best = max(best, trial(start, smooth_only), key=lambda run: run.score / run.temper)
    if graded is not None:
        steady = trial(graded, True)
        lead = _LEAD[0] + _LEAD[1] * steady.score
        best = best if best.score / best.temper > (steady.score + lead) / steady.temper else steady
    best.converge()
    return best

"""Refinement from one start: alternate between the evidence that the phases imply and the phases that it implies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array, Chain, Regressed
from ...backends.requests import BallEvidence, Echo, Gather, Smooth, Start, Tally, Top
from ..paper.balls import Balls
from ..rows.sampling import spread_rows
from .bulk import bulk_of_rows
from .design import Design
from .dynamics import Dynamics, Innovations
from .evidence import Evidence
from .regression import Regression, contrasts

TRIAL_STEPS = 2
_MOST_STEPS = 60
_TOLERANCE = 2e-3  # mean change of a row's probabilities
# Grades of one quantity have no natural borders, which would creep for ever, and to where chance sends them.
_GRADED_STEPS, _GRADED_TOLERANCES = 12, (1e-3, 3e-2)
_WARM_STEPS, _WARM_SHARE, _UNSUITED = 3, 0.3, 0.15
_STALE_BALLS = 0.05  # the same change, summed since the balls' rates were counted
_STALE_CURVATURE = 0.03  # and since the regression's curvature was measured
_DISCOUNT = 0.6  # the full discount, 1, hides episodes of a few weeks in daily data
_MEMORY = 8  # rows over which the evidence's own serial dependence is measured
_LONGEST_MEMORY, _DRIFT_DISCOUNT, _DRIFT_STEPS = 128, 0.75, 2
_PERSISTENCE = 0.8  # share of the expected switches that is believed
_SHORTEST_STAY = 10
_COMPARED_ROWS = 1024


@dataclass(frozen=True)
class Problem:
    xp: Any
    design: Design
    innovations: Innovations | None  # with lags, the design and the balls are of the innovations
    balls: Balls
    bits: Array
    bounds: np.ndarray

    @property
    def n_rows(self) -> int:
        return int(self.bounds[-1])

    @property
    def compared_rows(self) -> np.ndarray:
        """Where two labellings are compared."""
        return spread_rows(self.n_rows, _COMPARED_ROWS)


def _fit_chain(pairs: np.ndarray, shares: np.ndarray) -> Chain:
    """Expected transitions, with a prior of one switch and a discount that both favour staying."""
    stay = np.eye(len(pairs))
    switches = (_PERSISTENCE * pairs + 0.5 / (len(pairs) - 1)) * (1 - stay)
    leaving = switches / (pairs.sum(axis=1, keepdims=True) + _SHORTEST_STAY)
    leaving /= np.maximum(1, _SHORTEST_STAY * leaving.sum(axis=1, keepdims=True))
    return Chain(leaving + stay * (1 - leaving.sum(axis=1)), shares)


def start_run(problem: Problem, labels: Array, n_phases: int, graded: bool = False) -> Steps[Run]:
    """A ``graded`` run does without the balls, which depend on the seed."""
    # A start's own switches are noisy, so only those between rows a few apart are counted.
    return Run(problem, (yield Start(labels, n_phases, _SHORTEST_STAY, problem.compared_rows)), graded)


class Run:
    def __init__(
        self, problem: Problem, started: tuple[Array, np.ndarray, np.ndarray, np.ndarray], graded: bool
    ) -> None:
        self.probabilities, sizes, pairs, self.first_labels = started
        self._problem, self.n_phases, self.graded = problem, len(sizes), graded
        self._sizes, self._pairs = sizes + 1e-3, pairs + np.diag((_SHORTEST_STAY - 1) * pairs.sum(axis=1))
        self._regression = Regression(problem.design, self._shares)
        self._ratios = np.ones((len(problem.bits), self.n_phases), np.float32)
        self._dynamics: Dynamics | None = None
        self._row_weights: Array = 1.0
        self._ball_drift = self._curvature_drift = math.inf
        self.temper, self._temper_is_fixed = 1.0, False
        self.steps, self.converged, self.score = 0, False, -math.inf

    @property
    def _shares(self) -> np.ndarray:
        return self._sizes / self._sizes.sum()

    @property
    def switches(self) -> float:
        return float(self._pairs.sum() - self._pairs.trace())

    def _count_balls(self) -> Steps[None]:
        """The balls' evidence, with each row's own label left out of the rates that it is judged by."""
        self._ball_drift, bits, n_rows = 0.0, self._problem.bits, self._problem.n_rows
        if not self.graded:
            labels = yield Top(self.probabilities)
            tally = yield Tally(bits, labels, self.n_phases)
            counts, shares = tally.in_ball[0].T, (tally.sizes[0] + 1) / (n_rows + self.n_phases)
            own = 1 / (counts.sum(axis=1) + 1)
            self._ratios = np.ascontiguousarray((counts / shares + 1) * own[:, None], np.float32)
            self._regression.balls = yield BallEvidence(bits, n_rows, self._ratios, labels, own, 1 / shares)

    def _independent_share(self, fitted: Regressed, memory: int) -> Steps[float]:
        """What a row's evidence is worth when it partly repeats its neighbours', as trading volume does."""
        across = contrasts(self.n_phases).T
        mix = np.hstack([across, -across @ fitted.cross / self._sizes])
        blocks, rows = yield Echo(fitted.log_fitted, self.probabilities, mix, memory)
        return 1 / max(1.0, blocks / max(rows, 1e-20) - 3 * math.sqrt(2 / (self._problem.n_rows // memory)))

    def step(self, chain: Chain | None = None, targets: Array | None = None) -> Steps[None]:
        problem, old = self._problem, self.probabilities
        if self._ball_drift > _STALE_BALLS:
            yield from self._count_balls()
        rethink = self.steps < TRIAL_STEPS or self._curvature_drift > _STALE_CURVATURE or self.steps % 3 == 2
        fitted = yield from self._regression.fit(
            old if targets is None else targets, self.temper, rethink, not self.steps
        )
        # Dividing by the fitted shares makes each ratio a density however far the regression has come.
        self._log_shares = np.log(fitted.sizes / problem.n_rows + 1e-20)
        if self.steps and rethink and not self._temper_is_fixed:
            self.temper = (yield from self._independent_share(fitted, _MEMORY)) ** _DISCOUNT
        complexity, logits, cross = self._regression.complexity, fitted.log_fitted, fitted.cross
        if problem.innovations:
            self._dynamics, cost = problem.innovations.fit(old, self._row_weights)
            log_factors, self._row_weights = problem.innovations.log_factors(self._dynamics)
            logits, cross = logits + log_factors, cross + problem.innovations.cross(log_factors, old)
            complexity += cost

        self._fit_by_phase = self.temper * cross / self._sizes
        self.chain = chain or _fit_chain(self._pairs, self._shares)
        smoothed = yield Smooth(logits, self._log_shares, self.temper, problem.bounds, self.chain, old)
        self.probabilities, self._pairs, self._sizes = smoothed.probabilities, smoothed.pairs, smoothed.sizes + 1e-3
        self.score, change = smoothed.log_likelihood - complexity, smoothed.change / (2 * problem.n_rows)
        self._ball_drift += change
        self._curvature_drift = change if rethink else self._curvature_drift + change
        self.steps += 1
        tolerance = _GRADED_TOLERANCES[self.steps >= _GRADED_STEPS] if self.graded else _TOLERANCE
        self.converged |= self.steps > TRIAL_STEPS and change < tolerance

    def converge(self) -> Steps[None]:
        while not self.converged and self.steps < _MOST_STEPS:
            yield from self.step()

    def resume(self, probabilities: Array, alone: Array, earlier: Chain, temper: float) -> Steps[None]:
        """Part of a step on from an earlier fit, and more only if that no longer suits the rows.

        The earlier fit gives ``probabilities`` with each row's neighbours, and ``alone`` without them.
        """
        self.probabilities, self.temper, self._temper_is_fixed = probabilities, temper, True
        yield from self._count_balls()
        targets = alone + _WARM_SHARE * (probabilities - alone)
        for _ in range(_WARM_STEPS):
            yield from self._regression.fit(targets, temper, True, False)
        yield from self.step(earlier, targets)
        self.converged = self._ball_drift < _UNSUITED
        yield from self.converge()
        now, later = self.chain.transition, _fit_chain(self._pairs, self._shares)
        self.chain = Chain(now + _WARM_SHARE * (later.transition - now), later.initial)

    def discount_drift(self) -> Steps[None]:
        """Three or more phases may be grades of one quantity, which also drifts within a grade.

        Rows then repeat each other over whole stays, and without this the phases flicker between neighbours.
        """
        n_rows = self._problem.n_rows
        span = max(_MEMORY, min(2 * n_rows / (self.switches + 1), _LONGEST_MEMORY, n_rows / 16))
        memory = 1 << round(math.log2(span))  # so that one more row leaves the blocks as they were
        fitted = yield self._regression.request(self.probabilities, False, False)
        if (temper := (yield from self._independent_share(fitted, memory)) ** _DRIFT_DISCOUNT) < 0.9 * self.temper:
            self.temper, self._temper_is_fixed = temper, True
            del fitted
            for _ in range(_DRIFT_STEPS):
                yield from self.step()

    def closest_phases(self) -> tuple[int, int, float]:
        """The two phases that are hardest to tell apart, and about the log likelihood that merging loses."""
        fits, sizes = self._fit_by_phase, self._sizes
        divergence = np.diag(fits) + np.diag(fits)[:, None] - fits - fits.T
        losses = divergence / (2 / sizes + 2 / sizes[:, None]) + np.diag(np.full(len(sizes), np.inf))
        first, second = divmod(int(losses.argmin()), len(sizes))
        return min(first, second), max(first, second), float(losses.min())

    def evidence(self) -> Steps[Evidence]:
        design = self._problem.design
        weights = contrasts(self.n_phases) @ self._regression.weights
        weights[:, 0] -= self._log_shares
        return Evidence(
            basis=design.basis,
            balls=self._problem.balls,
            dynamics=self._dynamics,
            weights=weights.astype(np.float32),
            ball_ratios=self._ratios,
            ball_weight=self._regression.ball_weight,
            temper=self.temper,
            bulk=bulk_of_rows(design.basis, design.points, (yield Gather(self.probabilities, design.rows))),
        )

"""Refinement: alternate between the evidence that the phases imply and the phases that it implies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array, Chain
from .balls import Balls
from .design import Design
from .dynamics import Dynamics, Innovations
from .evidence import Evidence, from_logits, log_mean_ratios
from .regression import Regression, contrasts

_TRIAL_STEPS = 2
_MOST_STEPS = 60
_TOLERANCE = 1e-3  # mean change of a row's probabilities
_STALE_BALLS = 0.02  # the same change, summed since the balls' rates were counted
_MEMORY = 8  # rows over which the evidence's own serial dependence is measured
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
        labels = xp.where(probabilities[phase] > top, np.int16(phase), labels)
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

    def __init__(self, problem: Problem, labels: Array, n_phases: int) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self._problem, self.n_phases = problem, n_phases
        self.probabilities = (labels == xp.arange(n_phases, dtype=xp.int16)[:, None]).astype(xp.float32)
        self._regression = Regression(backend, problem.design, n_phases)
        self._dynamics: Dynamics | None = None
        self._row_weights: Array = 1.0
        # A start's own switches are noisy, so only those between rows a few apart are counted.
        coarse = self.probabilities[:, ::_SHORTEST_STAY]
        pairs = backend.to_host(coarse[:, :-1] @ coarse[:, 1:].T).astype(np.float64)
        self._pairs = pairs + np.diag((_SHORTEST_STAY - 1) * pairs.sum(axis=1))
        self._drift, self.temper = math.inf, 1.0
        self.steps, self.converged, self.score = 0, False, -math.inf

    def _count_balls(self) -> None:
        """The balls' evidence, with each row's own label left out of the rates that it is judged by."""
        backend, xp = self._problem.backend, self._problem.backend.xp
        labels = top_phase(xp, self.probabilities)
        own = labels == xp.arange(self.n_phases, dtype=xp.int16)[:, None]
        counts = backend.count_in_balls(self._problem.bits, labels[None], self.n_phases)[0].T
        sizes = counts.sum(axis=1, keepdims=True)
        shares = (xp.count_nonzero(own, axis=1) + 1) / (len(labels) + self.n_phases)
        self._ratios = ((counts / shares + 1) / (sizes + 1)).astype(xp.float32)
        table = xp.concatenate([self._ratios, 1 / (sizes + 1), xp.ones(sizes.shape)], axis=1).astype(xp.float32)
        sums = backend.sum_over_balls(self._problem.bits, table, len(labels))
        others = xp.maximum(sums[:-2] - own * sums[-2] / shares.astype(xp.float32)[:, None], 0)
        basis = xp.asarray(contrasts(self.n_phases).T, dtype=xp.float32)
        self._ball_lines = basis @ log_mean_ratios(xp, others, sums[-1])
        self._drift = 0.0

    def _independent_share(self, log_ratios: Array, sizes: Array) -> float:
        """What a row's evidence is worth when it repeats its neighbours', as trading volume does."""
        xp = self._problem.backend.xp
        n_blocks = log_ratios.shape[1] // _MEMORY
        if n_blocks < 4:
            return 1.0
        lines = xp.asarray(contrasts(self.n_phases).T, dtype=xp.float32) @ log_ratios
        lines -= (lines @ self.probabilities.T / sizes) @ self.probabilities
        lines = lines[:, : n_blocks * _MEMORY]
        sums = lines.reshape(-1, n_blocks, _MEMORY) @ xp.ones(_MEMORY, xp.float32)
        inflation = float((sums * sums).sum() / xp.maximum((lines * lines).sum(), 1e-20))
        return 1 / max(1.0, inflation - 3 * math.sqrt(2 / n_blocks))

    def step(self) -> None:
        backend, xp, old = self._problem.backend, self._problem.backend.xp, self.probabilities
        if self._drift > _STALE_BALLS:
            self._count_balls()
        sizes = old.sum(axis=1) + 1e-3
        shares = backend.to_host(sizes).astype(np.float64)
        shares /= shares.sum()
        prior = xp.asarray(np.log(shares)[:, None], dtype=xp.float32)
        log_ratios = self._regression.fit(old, prior, self._ball_lines, self.temper)
        # Dividing by the fitted shares makes each ratio a density however far the regression has come.
        log_shares = xp.log(xp.exp(log_ratios).mean(axis=1, keepdims=True) + 1e-20)
        log_ratios -= log_shares
        self._shift = prior - log_shares
        if self.steps:
            self.temper = self._independent_share(log_ratios, sizes)
        complexity = self._regression.complexity
        if innovations := self._problem.innovations:
            self._dynamics, cost = innovations.fit(old, self._row_weights)
            log_factors, self._row_weights = innovations.log_factors(self._dynamics)
            log_ratios += log_factors
            complexity += cost

        log_ratios *= self.temper
        self._fit_by_phase = log_ratios @ old.T / sizes
        taken_out = float(log_ratios.max(axis=0).sum(dtype=xp.float64))
        self.chain = _fit_chain(self._pairs, shares)
        smoothed = backend.smooth(from_logits(xp, log_ratios), self._problem.restart, self.chain)
        self.probabilities, self._pairs = smoothed.probabilities, smoothed.pairs

        self.score = smoothed.log_likelihood + taken_out - complexity
        old -= self.probabilities
        change = float(xp.abs(old, out=old).sum()) / (2 * old.shape[1])
        self._drift += change
        self.steps += 1
        self.converged |= self.steps > _TRIAL_STEPS + 1 and change < _TOLERANCE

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
        weights[:, :1] += problem.backend.to_host(self._shift)
        ratios, ball_weight = problem.backend.to_host(self._ratios), self._regression.ball_weight
        basis, balls = problem.design.basis, problem.balls
        return Evidence(basis, balls, self._dynamics, weights.astype(np.float32), ratios, ball_weight, self.temper)


def refine(problem: Problem, starts: list[Array], n_phases: int) -> Run:
    """Try every start briefly, and take the best to convergence."""
    best = None
    for labels in starts:
        run = Run(problem, labels, n_phases)
        for _ in range(_TRIAL_STEPS):
            run.step()
        if best is None or run.score > best.score:
            best = run
    assert best is not None
    while not best.converged and best.steps < _MOST_STEPS:
        best.step()
    return best

"""Several starts for one count of phases: each is tried briefly, and the best goes on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import Gather, Top
from .run import TRIAL_STEPS, Problem, Run, start_run
from .starts import SlowDirections, slow_directions

_FEW_COLUMNS = 3
_CLEAR = 50.0  # log marginal likelihood
_FAINT = 5.0  # below this, a brief trial cannot tell the starts apart
_SAME_START = 0.8  # overlap of every phase at which two starts would end alike
_LEAD = 40.0, 0.25  # log marginal likelihood, and a share of it, by which a start must beat the graded one

PaperStart = Callable[[int, np.random.Generator], Steps[Array]]


def _alike(first: np.ndarray, second: np.ndarray, n_phases: int) -> bool:
    overlap = np.bincount(first.astype(np.int64) * n_phases + second, minlength=n_phases**2).reshape(n_phases, -1)
    dice = 2 * overlap / np.maximum(overlap.sum(axis=0) + overlap.sum(axis=1, keepdims=True), 1)
    return bool(dice.max(axis=1).min() > _SAME_START)


def _tried(run: Run) -> Steps[Run]:
    for _ in range(TRIAL_STEPS):
        yield from run.step()
    return run


def _best(runs: list[Run]) -> Run:
    # A jittery start is tempered less, which must not count in its favour.
    return max(runs, key=lambda run: run.score / run.temper)


class Trials:
    def __init__(self, problem: Problem, paper_start: PaperStart, may_grade: bool) -> None:
        self.problem, self._paper_start, self._may_grade = problem, paper_start, may_grade
        self._directions: list[SlowDirections] | None = None

    def directions(self) -> Steps[list[SlowDirections]]:
        if self._directions is None:
            self._directions = yield from slow_directions(self.problem)
        return self._directions

    def fit(self, n_phases: int, rng: np.random.Generator) -> Steps[Run]:
        run = yield from (self._of_two(rng) if n_phases == 2 else self._of_many(n_phases, rng))
        yield from run.converge()
        return run

    def _rivals(self, first: Run, rng: np.random.Generator) -> Steps[list[Run]]:
        """The slow starts that differ from ``first``."""
        runs = []
        for slow in (yield from self.directions()):
            labels = yield from slow.labels(first.n_phases, rng)
            runs.append((yield from start_run(self.problem, labels, first.n_phases, first.graded)))
        return [run for run in runs if not _alike(first.first_labels, run.first_labels, first.n_phases)]

    def _of_two(self, rng: np.random.Generator) -> Steps[Run]:
        problem = self.problem
        first = yield from _tried((yield from start_run(problem, (yield from self._paper_start(2, rng)), 2)))
        # In a few columns the balls miss nothing, so two clear phases that refinement confirms need no rival.
        if len(problem.design.basis.center) <= _FEW_COLUMNS and not problem.innovations and first.score > _CLEAR:
            now = yield Gather((yield Top(first.probabilities)), problem.compared_rows)
            if _alike(first.first_labels, now, 2):
                return first
        runs = [first, *(yield [_tried(run) for run in (yield from self._rivals(first, rng))])]
        if len(runs) > 1 and _best(runs).score < _FAINT:
            yield [run.converge() for run in runs]
        return _best(runs)

    def _of_many(self, n_phases: int, rng: np.random.Generator) -> Steps[Run]:
        """Real markets have many optima of about equal score. The grades depend on no seed, and win any near tie."""
        problem, directions = self.problem, (yield from self.directions())
        graded = []
        if self._may_grade and directions:
            graded = [(yield from start_run(problem, (yield from directions[0].grades(n_phases)), n_phases, True))]
        # In one column, all that the balls add to the smooth features is the ticks that prices are rounded to.
        smooth_only = bool(graded) and len(problem.design.basis.center) == 1
        first = yield from start_run(problem, (yield from self._paper_start(n_phases, rng)), n_phases, smooth_only)
        others = [first, *(yield from self._rivals(first, rng))]
        yield [_tried(run) for run in others + graded]
        best = _best(others)
        for steady in graded:
            if best.score / best.temper <= (steady.score * (1 + _LEAD[1]) + _LEAD[0]) / steady.temper:
                return steady
        return best

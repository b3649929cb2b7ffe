"""Several starts for one count of phases: each is tried briefly, and each series' best goes on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backends.groups import Ragged, joined, take, where
from ...backends.requests import ArgMax, Overlap
from .. import tuning
from ..rows.sampling import Draws
from .run import Problem, Runs, converge, start_runs, step
from .starts import SlowDirections, row_start, slow_directions


def _best_of_each(runs: Runs, value: np.ndarray) -> Runs:
    """One member for each series, in their order. The first wins a tie."""
    order = np.lexsort((-value, runs.series))
    return take(runs, order[np.diff(runs.series[order], prepend=-1) > 0])


@dataclass
class Trials:
    problem: Problem
    paper_start: Callable[[np.ndarray, int], Ragged]  # labels of those series, with that many phases
    has_quantiles: np.ndarray  # (series,) bool; a waveform's levels are no phases
    draws: Draws
    _slow: tuple[np.ndarray, list[SlowDirections]] | None = None

    def fit(self, series: np.ndarray, n_phases: int) -> Runs:
        return converge(self.problem, self._of_two(series) if n_phases == 2 else self._of_many(series, n_phases))

    def directions(self, series: np.ndarray) -> list[SlowDirections]:
        """The slow directions of these series, which serve every count of phases."""
        if self._slow is None or not np.isin(series, self._slow[0]).all():
            self._slow = series, slow_directions(self.problem, series)
        return [take(each, np.searchsorted(self._slow[0], series)) for each in self._slow[1]]

    def _alike(self, series: np.ndarray, first: Ragged, second: Ragged, n_phases: int) -> np.ndarray:
        """(members,): whether each phase of one labelling has its match in the other, by Dice's coefficient."""
        backend, design = self.problem.backend, self.problem.design
        sampled = design.sampled(backend, series, first), design.sampled(backend, series, second)
        overlap = backend.run(Overlap(*sampled, n_phases))
        dice = 2 * overlap / np.maximum(overlap.sum(axis=1, keepdims=True) + overlap.sum(axis=2, keepdims=True), 1)
        return dice.max(axis=2).min(axis=1) > tuning.SAME_START

    def _rivals(self, series: np.ndarray, first: Ragged, n_phases: int, smooth_only: np.ndarray) -> list[Runs]:
        """The other starts, where they differ from the ``first``."""
        problem, runs = self.problem, []
        starts = [slow.clusters(problem.backend, n_phases, self.draws) for slow in self.directions(series)]
        starts += (
            [row_start(problem, series, n_phases, self.draws)] if problem.shortest_stay < tuning.USUAL_STAY else []
        )
        for labels in starts:
            if (differs := ~self._alike(series, first, labels, n_phases)).any():
                runs.append(start_runs(problem, series[differs], labels[differs], n_phases, smooth_only[differs]))
        return runs

    def _of_two(self, series: np.ndarray) -> Runs:
        problem = self.problem
        labels = self.paper_start(series, 2)
        first = step(problem, start_runs(problem, series, labels, 2), tuning.TRIAL_STEPS)
        # In a few columns the balls miss nothing, so two clear phases that refinement confirms need no rival.
        is_plain = problem.design.points.height <= tuning.FEW_COLUMNS and not problem.innovations
        is_clear = (first.score > tuning.CLEAR_SCORE) & (is_plain and problem.shortest_stay >= tuning.USUAL_STAY)
        if is_clear.any():
            is_clear &= self._alike(series, labels, problem.backend.run(ArgMax(first.probabilities)), 2)
        doubted = ~is_clear
        if is_clear.all() or not (
            rivals := self._rivals(series[doubted], labels[doubted], 2, first.is_smooth_only[doubted])
        ):
            return first
        runs = joined([first, step(problem, joined(rivals), tuning.TRIAL_STEPS)])
        is_faint = _best_of_each(runs, runs.score).score < tuning.FAINT_SCORE
        runs = where(is_faint[np.searchsorted(series, runs.series)], partial(converge, problem), runs)
        return _best_of_each(runs, runs.score)

    def _of_many(self, series: np.ndarray, n_phases: int) -> Runs:
        """Real markets have many optima of about equal score. The quantiles depend on no seed, and win any near tie."""
        problem = self.problem
        directions = self.directions(series)
        labels = self.paper_start(series, n_phases)
        steady = self.has_quantiles[series] & bool(directions)
        # In one column, all that the balls add to the smooth features is the ticks that prices are rounded to.
        smooth_only = steady & (problem.design.points.height == 1)
        starts = [
            start_runs(problem, series, labels, n_phases, smooth_only),
            *self._rivals(series, labels, n_phases, smooth_only),
        ]
        if steady.any():
            quantiles = take(directions[0], steady).quantiles(problem.backend, n_phases)
            starts.insert(0, start_runs(problem, series[steady], quantiles, n_phases, True))
        runs = step(problem, joined(starts), tuning.TRIAL_STEPS)
        lead = (tuning.QUANTILE_LEAD[0] + tuning.QUANTILE_LEAD[1] * runs.score) * (np.arange(len(runs)) < steady.sum())
        # A jittery start is tempered less, which must not count in its favour.
        # Phases that follow a waveform up and down score about as well as those that tell its stretches apart.
        flicker = tuning.SWITCH_COST * runs.switches * ~self.has_quantiles[runs.series]
        return _best_of_each(runs, (runs.score + lead - flicker) / runs.temper)

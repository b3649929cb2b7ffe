"""How many phases the data holds."""

from __future__ import annotations

import math
from collections.abc import Callable

from .run import Problem, Run, top_phase

MOST_PHASES = 8
# What varies by degrees fits better with every further grade, so many phases must be unmistakable at each visit.
_FREE_PHASES, _SWITCH_COST = 5, 10.0
_POLISHING_STEPS = 10
_LEAST_GAIN = 1.0  # log marginal likelihood
_PATIENCE = 2  # larger counts tried after the best so far
_CLEARLY_DISTINCT = 40.0  # log likelihood; a pair further apart than this is not worth trying to merge


def score(run: Run) -> float:
    """Log marginal likelihood against a single phase, with BIC's charge for two numbers a phase."""
    charge = _SWITCH_COST * run.switches if run.n_phases > _FREE_PHASES else 0
    return run.score - (run.n_phases - 1) * math.log(run.probabilities.shape[1]) - charge


def _polished(run: Run) -> Run:
    """Labels settle long before the score does where phases barely overlap, and counts are compared by score."""
    for _ in range(_POLISHING_STEPS):
        before = run.score
        run.step()
        if run.score < before + 0.5:
            break
    return run


def _merged(problem: Problem, run: Run) -> Run | None:
    """The run with its two closest phases made one, unless they are clearly distinct."""
    if run.n_phases == 2:
        return None
    xp, (kept, spare, loss) = problem.backend.xp, run.closest_phases()
    if loss > _CLEARLY_DISTINCT:
        return None
    labels = top_phase(xp, run.probabilities)
    labels = xp.where(labels == spare, kept, labels - (labels > spare)).astype(xp.int16)
    merged = Run(problem, labels, run.n_phases - 1, run.graded)
    merged.converge()
    return _polished(merged)


def choose_count(problem: Problem, fit: Callable[[int], Run]) -> tuple[Run | None, dict[int, float]]:
    """The best run, or None for a single phase, and the score of each count tried."""
    best, best_count, scores = None, 1, {1: 0.0}
    for count in range(2, MOST_PHASES + 1):
        if count > best_count + _PATIENCE:
            break
        run: Run | None = _polished(fit(count))
        # A winner may only have escaped the smaller count's poor start, so merging it gets a try too.
        while run:
            scores[run.n_phases] = max(score(run), scores.get(run.n_phases, -math.inf))
            if score(run) < scores[best_count]:
                break
            best, best_count = run, run.n_phases
            run = _merged(problem, run)
    return best, scores


def without_spare_phases(problem: Problem, run: Run) -> Run | None:
    """Merge phases that the rows cannot tell apart. The caller asked for them, so the bar is below BIC's."""
    while (merged := _merged(problem, run)) and merged.score > run.score - _LEAST_GAIN:
        run = merged
    return run if run.score > 0 else None

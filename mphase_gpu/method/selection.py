"""How many phases the data holds."""

from __future__ import annotations

import math
from collections.abc import Callable

from .refinement import Problem, Run, refine, top_phase

MOST_PHASES = 8
_PATIENCE = 2  # larger counts tried after the best so far
_CLEARLY_DISTINCT = 40.0  # log likelihood; a pair further apart than this is not worth trying to merge


def score(run: Run) -> float:
    """Log marginal likelihood against a single phase, with BIC's charge for two numbers a phase."""
    return run.score - (run.n_phases - 1) * math.log(run.probabilities.shape[1])


def choose_count(fit: Callable[[int], Run]) -> tuple[Run | None, dict[int, float]]:
    """The best run, or None for a single phase, and the score of each count tried."""
    best, best_count, scores = None, 1, {1: 0.0}
    for count in range(2, MOST_PHASES + 1):
        if count > best_count + _PATIENCE:
            break
        run = fit(count)
        scores[count] = score(run)
        if scores[count] > scores[best_count]:
            best, best_count = run, count
    return best, scores


def without_spare_phases(problem: Problem, run: Run) -> Run | None:
    """Merge phases that the rows cannot tell apart. The caller asked for them, so the bar is lower than BIC's."""
    xp = problem.backend.xp
    while run.n_phases > 2:
        kept, spare, loss = run.closest_phases()
        if loss > _CLEARLY_DISTINCT:
            break
        labels = top_phase(xp, run.probabilities)
        labels = xp.where(labels == spare, kept, labels - (labels > spare)).astype(xp.int16)
        merged = refine(problem, [labels], run.n_phases - 1)
        if merged.score < run.score - 2:
            break
        run = merged
    return run if run.score > 0 else None

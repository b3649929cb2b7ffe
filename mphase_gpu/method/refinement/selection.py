"""How many phases the data holds."""

from __future__ import annotations

import math

import numpy as np

from ...backends.driver import Steps
from ...backends.requests import Relabel, Top
from .run import Problem, Run, start_run
from .starts import spread_start
from .trials import Trials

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


def _polished(run: Run) -> Steps[Run]:
    """Labels settle long before the score does where phases barely overlap, and counts are compared by score."""
    for _ in range(_POLISHING_STEPS if run.steps < _POLISHING_STEPS else 1):
        before = run.score
        yield from run.step()
        if run.score < before + 0.5:
            break
    return run


def _merged(problem: Problem, run: Run) -> Steps[Run | None]:
    """The run with its two closest phases made one, unless they are clearly distinct."""
    kept, spare, loss = run.closest_phases()
    if run.n_phases == 2 or loss > _CLEARLY_DISTINCT:
        return None
    numbers = np.insert(np.arange(run.n_phases - 1), spare, kept)
    merged = yield from start_run(
        problem, (yield Relabel((yield Top(run.probabilities)), numbers)), run.n_phases - 1, run.graded
    )
    yield from merged.converge()
    return (yield from _polished(merged))


def _worth_trying(best: Run | None, scores: dict[int, float], tried: int) -> int:
    """Counts that pay for their switches are out of reach once that costs more than the last two phases gained."""
    if tried < _FREE_PHASES or not best:
        return _FREE_PHASES
    gained = scores[best.n_phases] - scores[max(best.n_phases - 2, 1)]
    return MOST_PHASES if _SWITCH_COST * best.switches < gained else tried


def choose_count(trials: Trials, rng: np.random.Generator) -> Steps[tuple[Run | None, dict[int, float]]]:
    """The best run, or None for a single phase, and the score of each count tried."""

    def fitted(count: int) -> Steps[Run]:
        return (yield from _polished((yield from trials.fit(count, generators[count]))))

    best, best_count, scores, tried = None, 1, {1: 0.0}, 1
    generators = rng.spawn(MOST_PHASES + 1)  # one for each count, since counts advance together
    yield from trials.directions()
    while counts := range(tried + 1, min(best_count + _PATIENCE, _worth_trying(best, scores, tried)) + 1):
        tried, runs = counts[-1], (yield [fitted(count) for count in counts])
        while runs:
            run = runs.pop(0)
            # A winner may only have escaped the smaller count's poor start, so merging it gets a try too.
            while run:
                scores[run.n_phases] = max(score(run), scores.get(run.n_phases, -math.inf))
                if score(run) < scores[best_count]:
                    break
                best, best_count = run, run.n_phases
                run = yield from _merged(trials.problem, run)
    return best, scores


def _without_spare_phases(problem: Problem, run: Run) -> Steps[Run | None]:
    """Merge phases that the rows cannot tell apart. The caller asked for them, so the bar is below BIC's."""
    while (merged := (yield from _merged(problem, run))) and merged.score > run.score - _LEAST_GAIN:
        run = merged
    return run if run.score > 0 else None


def with_count(trials: Trials, count: int, rng: np.random.Generator) -> Steps[Run | None]:
    """At most ``count`` phases; None for a single one."""
    if count == 1:
        return None
    problem = trials.problem
    run = yield from _without_spare_phases(problem, (yield from trials.fit(count, rng)))
    if run is None and (labels := (yield from spread_start(problem, count, rng))) is not None:
        run = yield from start_run(problem, labels, count)
        yield from run.converge()
        return (yield from _without_spare_phases(problem, run))
    return run

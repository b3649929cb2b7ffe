"""How many phases each series holds. A result is a list of groups, one for each count; a series in none has one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...backends.algebra import diagonal, turned
from ...backends.groups import replaced, take, where
from ...backends.requests import ArgMax, Relabel, Straddle
from .. import tuning
from .regression import regress
from .run import Problem, Runs, converge, start_runs, step, variance_inflation
from .starts import FEWEST_ROWS, spreads
from .trials import Trials


def score(runs: Runs) -> np.ndarray:
    """Log marginal likelihood against a single phase, with BIC's charge for two numbers a phase."""
    charge = tuning.SWITCH_COST * runs.switches * (runs.n_phases > tuning.FREE_PHASES)
    return runs.score - (runs.n_phases - 1) * np.log(runs.probabilities.widths) - charge


def _polished(problem: Problem, runs: Runs) -> Runs:
    """Labels settle long before the score does where phases barely overlap, and counts are compared by score."""
    is_young = runs.steps < tuning.POLISHING_STEPS
    rising = np.ones(len(runs), bool)
    for _ in range(tuning.POLISHING_STEPS):
        before = runs.score
        runs = where(rising, partial(step, problem), runs)
        rising = is_young & (runs.score >= before + 0.5)
    return runs


def _merged(problem: Problem, runs: Runs) -> tuple[np.ndarray, Runs | None]:
    """Which members' two closest phases are not clearly distinct, and those members with the two made one.

    Merging i and j loses about their symmetric divergence over (2 / rows of i + 2 / rows of j) in log likelihood.
    """
    fits, k, sizes = runs.fit_by_phase, runs.n_phases, runs.sizes
    divergence = diagonal(fits)[:, None] + diagonal(fits)[:, :, None] - fits - turned(fits)
    losses = np.where(np.tri(k, dtype=bool), np.inf, divergence / (2 / sizes[:, None] + 2 / sizes[:, :, None])).reshape(
        len(runs), -1
    )
    if not (is_close := (losses.min(axis=1) <= tuning.CLEARLY_DISTINCT) & (k > 2)).any():
        return is_close, None
    kept, spare = divmod(losses[is_close].argmin(axis=1)[:, None], k)
    phases = np.arange(k)
    labels = problem.backend.run(ArgMax(runs.probabilities[is_close]))
    labels = problem.backend.run(Relabel(labels, np.where(phases == spare, kept, phases - (phases > spare))))
    merged = start_runs(problem, runs.series[is_close], labels, k - 1, runs.is_smooth_only[is_close])
    return is_close, _polished(problem, converge(problem, merged))


def choose_count(trials: Trials, series: np.ndarray) -> tuple[list[Runs], np.ndarray]:
    """The best runs, and the (all series, MOST_PHASES + 1) score of each count: minus infinity if it was not tried."""
    problem = trials.problem
    n_series = len(trials.problem.bounds)
    scores = np.full((n_series, tuning.MOST_PHASES + 1), -np.inf)
    best = np.ones(n_series, np.int64)
    scores[:, 1] = 0
    switches = np.zeros(n_series)
    chosen = list[Runs]()
    winner = np.full(n_series, -1)
    for count in range(2, tuning.MOST_PHASES + 1):
        # Counts that pay for their switches are out of reach once that costs more than the last two phases gained.
        gained = scores[series, best[series]] - scores[series, np.maximum(best[series] - 2, 1)]
        in_reach = (count <= tuning.FREE_PHASES) | (tuning.SWITCH_COST * switches[series] < gained)
        if not len(series := series[in_reach & (count <= best[series] + tuning.PATIENCE)]):
            break
        runs: Runs | None = _polished(problem, trials.fit(series, count))
        while runs:  # a winner may only have escaped the smaller count's poor start, so merging it gets a try too
            kept = runs.series
            reached = score(runs)
            scores[kept, runs.n_phases] = np.maximum(scores[kept, runs.n_phases], reached)
            chosen.append(runs := take(runs, reached >= scores[kept, best[kept]]))
            best[runs.series] = runs.n_phases
            switches[runs.series] = runs.switches
            winner[runs.series] = len(chosen) - 1
            runs = _merged(problem, runs)[1] if runs else None
    return [take(runs, winner[runs.series] == place) for place, runs in enumerate(chosen)], scores


def _without_spare_phases(problem: Problem, runs: Runs) -> list[Runs]:
    """Merge phases that the rows cannot tell apart. The caller asked for them, so the bar is below BIC's."""
    stays = np.ones(len(runs), bool)
    merged = None
    is_close, merged = _merged(problem, runs)
    if merged:
        stays[is_close] = merged.score <= runs.score[is_close] - tuning.LEAST_GAIN
        merged = take(merged, ~stays[is_close])
    return [take(runs, stays & (runs.score > 0)), *(_without_spare_phases(problem, merged) if merged else [])]


def _straddles(problem: Problem, runs: Runs) -> np.ndarray:
    """(members,): whether the spread drifts within the phases, clearly and by more than it differs between them."""
    backend, design = problem.backend, problem.design
    spread = design.effects[runs.series].lines(1, 1)
    shares = design.sampled(backend, runs.series, runs.probabilities)
    drift, mean_square, between_phases = backend.run(Straddle(spread, shares, tuning.STRADDLE_ROWS)).T
    n_blocks = design.sample.size // tuning.STRADDLE_ROWS
    return (drift * np.sqrt(n_blocks) > tuning.STRADDLE_BAR * mean_square) & (drift > between_phases)


def _in_order_of_spread(problem: Problem, runs: Runs) -> Runs:
    """Two phases can fit three levels of spread by putting the lowest and the highest in one, which then passes for
    heavy tails. A split at the median spread replaces such a fit, unless it is far worse.
    """
    if problem.n_rows.min() < FEWEST_ROWS or not (doubted := _straddles(problem, runs)).any():
        return runs
    series = runs.series[doubted]
    rival = converge(problem, start_runs(problem, series, spreads(problem, series).quantiles(problem.backend, 2), 2))
    wins = (rival.score > np.maximum(runs.score[doubted] - tuning.STRADDLE_LEAD, 0)) & ~_straddles(problem, rival)
    doubted[doubted] = wins
    return replaced(runs, doubted, take(rival, wins)) if wins.any() else runs


def _from_the_spread(trials: Trials, series: np.ndarray, count: int) -> list[Runs]:
    """A last start, since many features can drown a faint change in the overall spread."""
    problem = trials.problem
    labels = spreads(problem, series).clusters(problem.backend, count, trials.draws)
    return _without_spare_phases(problem, converge(problem, start_runs(problem, series, labels, count)))


def with_count(trials: Trials, series: np.ndarray, count: int) -> list[Runs]:
    """The best runs with at most ``count`` phases."""
    problem = trials.problem
    if count < 2:
        return []
    runs = trials.fit(series, count)
    answers = _without_spare_phases(problem, _in_order_of_spread(problem, runs) if count == 2 else runs)
    if sum(map(len, answers)) < len(series) and problem.n_rows.min() >= FEWEST_ROWS:
        answers += _from_the_spread(
            trials, np.setdiff1d(series, np.concatenate([runs.series for runs in answers])), count
        )
    return answers


def discount_drift(problem: Problem, runs: Runs) -> Runs:
    """Three or more phases may be quantiles of one quantity, which also drifts within each.

    Rows then repeat each other over whole stays, and without this the phases flicker between neighbours.
    """
    n_rows = runs.probabilities.widths
    span = np.minimum(np.minimum(2 * n_rows / (runs.switches + 1), n_rows / 16), tuning.DRIFT_ROWS)
    # A power of two, so that one more row leaves the blocks as they were.
    width = 1 << np.rint(np.log2(np.maximum(span, tuning.INFLATION_ROWS))).astype(np.int64)
    fitted = regress(problem.backend, problem.design, runs.regression, runs.probabilities)
    temper = variance_inflation(problem, fitted, runs.probabilities, runs.sizes, width) ** -tuning.DRIFT_POWER
    del fitted
    drifts = temper < 0.9 * runs.temper
    runs = replace(runs, temper=np.where(drifts, temper, runs.temper), learns_temper=runs.learns_temper & ~drifts)
    return where(drifts, partial(step, problem, count=tuning.DRIFT_STEPS), runs)

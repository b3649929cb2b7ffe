"""Fits that are told something: an earlier model, the phases of some rows, or the transitions."""

from __future__ import annotations

from dataclasses import replace
from itertools import permutations

import numpy as np

from ...backends.groups import Ragged, joined
from ...backends.records import Chain
from ...backends.requests import ArgMax, Contingency, Gather, Logits, Relabel, Smooth
from ...backends.sampling import spread_rows
from .. import tuning
from ..rows.embedding import Series
from .model import Model
from .regression import fit_regression
from .run import Problem, Runs, converge, count_balls, e_step, fit_chain, m_step, start_runs, step
from .trials import Trials

PINNED = -100.0  # the logit of a phase that a row is known not to be in
_KNOWN_SAMPLE = 4096
_MOST_PERMUTED = 6  # phases
_ONE = np.zeros(1, np.int64)


def resume(problem: Problem, earlier: Model, series: Series) -> Runs | None:
    """Part of a step on from an earlier fit of a single series, and more only if that no longer suits the rows.

    None where its phases are no longer in the rows: an empty phase would stay empty for ever.
    """
    backend, evidence = problem.backend, earlier.evidence
    known = series.of_points(backend, backend.run(earlier.weigh(backend, series)).probabilities)
    runs = start_runs(problem, _ONE, backend.run(ArgMax(known)), earlier.n_phases, evidence.ball_weight == 0)
    runs = count_balls(
        problem, replace(runs, probabilities=known, temper=evidence.temper, learns_temper=runs.converged)
    )
    alone = earlier.alone(backend, series)  # what the earlier fit makes of each row without its neighbours
    targets = Ragged.of([backend.xp.ascontiguousarray(alone + tuning.WARM_SHARE * (known[0] - alone))])
    for _ in range(tuning.WARM_STEPS):
        regression, _ = fit_regression(backend, problem.design, runs.regression, targets, runs.temper, np.ones(1, bool))
        runs = replace(runs, regression=regression)
    runs, logits = m_step(problem, runs, targets)
    runs = e_step(problem, replace(runs, chain=earlier.chain), logits)
    runs = converge(problem, replace(runs, converged=runs.curvature_drift < tuning.UNSUITED))
    now = runs.chain.transition
    later = fit_chain(problem, runs.pairs, runs.sizes)
    runs = replace(runs, chain=Chain(now + tuning.WARM_SHARE * (later.transition - now), later.initial))
    sizes = backend.run(Contingency(problem.bits, backend.run(ArgMax(runs.probabilities)), runs.n_phases)).sizes
    return runs if sizes.all() and runs.score[0] > 0 else None


def _classified(problem: Problem, rows: np.ndarray, phases: np.ndarray, n_phases: int) -> Ragged:
    """Labels from the known rows alone: each phase's mean effects, with the faint ones left out, and a sticky chain."""
    backend, design = problem.backend, problem.design
    features = design.basis.of_sample(backend.run(Gather(design.all_points, rows[None])))[0]
    effects = design.to_effects[0, 1:] @ features
    is_own = phases == np.arange(n_phases)[:, None]
    counts = is_own.sum(axis=1, keepdims=True)
    means = is_own @ effects.T / np.maximum(counts, 1)
    scores = (counts * means**2).sum(axis=0)
    means *= np.maximum(1 - min(2 * np.count_nonzero(counts), scores.max() / 2) / np.maximum(scores, 1e-12), 0)
    weights = means @ design.to_effects[0, 1:]
    weights[:, 0] -= 0.5 * (means**2).sum(axis=1)
    logits = backend.run(Logits(design.features, weights[None], Ragged.absent(problem.n_rows, n_phases), np.zeros(1)))
    chain = fit_chain(problem, 5 * problem.shortest_stay * np.eye(n_phases)[None], np.ones((1, n_phases)))
    smoothed = backend.run(Smooth(logits, np.zeros((1, n_phases)), np.ones(1), problem.bounds, chain))
    return backend.run(ArgMax(smoothed.probabilities))


def follow_known(trials: Trials, known: np.ndarray, n_phases: int) -> Runs:
    """A single series whose points have the phases ``known``, or -1.

    Each start runs freely, and the one that then agrees best with those rows goes on with them pinned.
    """
    from scipy.optimize import linear_sum_assignment

    problem = trials.problem
    rows = np.flatnonzero(known >= 0)
    backend = problem.backend
    rows = rows[spread_rows(len(rows), min(len(rows), _KNOWN_SAMPLE))]
    starts = [_classified(problem, rows, known[rows], n_phases), trials.paper_start(_ONE, n_phases)]
    for slow in trials.directions(_ONE):
        skips = range(min(3, slow.pyramid.height - n_phases + 2))
        starts += [slow.clusters(backend, n_phases, trials.draws, skipped) for skipped in skips]
    free = replace(problem, transition=None)
    runs = step(free, start_runs(free, _ONE.repeat(len(starts)), joined(starts), n_phases), 2 * tuning.TRIAL_STEPS)
    chances = backend.run(Gather(runs.probabilities, np.tile(rows, (len(runs), 1))))
    shared = chances @ (known[rows] == np.arange(n_phases)[:, None]).T / len(rows)  # (starts, found, known)
    # Beyond what the phases' sizes give by chance, and else a phase of all rows would agree with any rows.
    shared -= (runs.sizes / problem.n_rows)[:, :, None] * shared.sum(axis=1, keepdims=True)
    numbers = np.array([linear_sum_assignment(each, maximize=True)[1] for each in shared])
    agreement = np.take_along_axis(shared, numbers[:, :, None], 2).sum(axis=(1, 2))
    best = np.array([np.where(agreement > agreement.max() - 0.03, runs.score / runs.temper, -np.inf).argmax()])
    labels = backend.run(Relabel(backend.run(ArgMax(runs.probabilities[best])), numbers[best]))
    pins = PINNED * ((known >= 0) & (known != np.arange(n_phases)[:, None]))
    pinned = replace(problem, pins=backend.place([pins], np.float32)[0])
    return converge(pinned, start_runs(pinned, _ONE, labels, n_phases))


def follow_transition(problem: Problem, runs: Runs, calm_first: np.ndarray, is_clear: np.ndarray) -> Runs:
    """Number each member's phases as the given transitions do, and go on under those.

    That is from calm to volatile where the spreads are clearly in that order, and else as the switches fit best.
    """
    assert problem.transition is not None
    order = calm_first.copy()
    backend = problem.backend
    k = runs.n_phases
    for member in np.flatnonzero(~is_clear).tolist() if k <= _MOST_PERMUTED else ():
        orders = np.array(list(permutations(calm_first[member].tolist())))
        pairs = runs.pairs[member][orders[:, :, None], orders[:, None]]
        order[member] = orders[(pairs * np.log(problem.transition + 1e-12)).sum(axis=(1, 2)).round(6).argmax()]
    labels = backend.run(Relabel(backend.run(ArgMax(runs.probabilities)), order.argsort(axis=1)))
    return converge(problem, start_runs(problem, runs.series, labels, k, runs.is_smooth_only))

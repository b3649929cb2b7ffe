"""Each step of the refinement against its equation, written out plainly."""

from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import mphase_gpu as mp
from mphase_gpu.backends.algebra import contrasts
from mphase_gpu.backends.groups import Ragged
from mphase_gpu.backends.numpy import NumpyBackend
from mphase_gpu.backends.numpy.priors import choice_cost, supported_signal
from mphase_gpu.backends.records import Bars, Chain
from mphase_gpu.method import pipeline, tuning
from mphase_gpu.method.refinement import run
from mphase_gpu.method.refinement.regression import fit_regression, regress

ONE = np.array([0])
ROWS, TRUTH = mp.datasets.make("three")


def problem_of(rows, backend, **options):
    with mock.patch.object(pipeline, "search", side_effect=pipeline.search) as search:
        mp.PhaseDecoder(3, backend=backend, **options).fit(rows)
    return search.call_args_list[0].args[1]


@pytest.fixture(scope="module", params=["numpy", "numba"])
def problem(request):
    return problem_of(ROWS, request.param)


def started(problem):
    return run.start_runs(problem, ONE, Ragged.of([TRUTH.astype(np.int16)]), 3)


def test_the_chain_is_the_discounted_switches(problem):
    pairs = np.array([[900.0, 4, 1], [2, 500, 6], [3, 0, 300]])
    chain = run.fit_chain(problem, pairs[None], pairs.sum(axis=1)[None])
    for i, j in product(range(3), repeat=2):
        leave = (tuning.PERSISTENCE * pairs[i, j] + 0.5 / 2) / (pairs[i].sum() + problem.shortest_stay)
        assert i == j or chain.transition[0, i, j] == pytest.approx(leave)
    assert chain.transition.sum(axis=2) == pytest.approx(1)
    assert chain.initial[0] == pytest.approx(pairs.sum(axis=1) / pairs.sum())


def test_no_phase_is_left_sooner_than_the_shortest_stay(problem):
    chain = run.fit_chain(problem, np.full((1, 3, 3), 500.0), np.full((1, 3), 1500.0))
    assert chain.transition[0].diagonal() == pytest.approx(1 - 1 / problem.shortest_stay)


def test_effects_have_unit_variance_and_nothing_of_simpler_groups(problem):
    design = problem.design
    effects, group = design.effects[0][design.is_kept[0]].astype(float), design.group.values[design.is_kept[0]]
    moments = effects @ effects.T / effects.shape[1]
    assert group.max() > 2 and moments.diagonal() == pytest.approx(1, abs=2e-3)
    assert moments[group[:, None] != group] == pytest.approx(0, abs=5e-3)


def objective(effects, model, targets, parameters):
    """The sum of target * log softmax(logits), less the sum of parameter² / (2 prior)."""
    logits = contrasts(3) @ parameters[:-1].reshape(2, -1) @ effects + parameters[-1] * model.balls[0]
    return (targets * log_softmax(logits, axis=0)).sum() - (parameters**2 / (2 * model.posterior.prior[0])).sum()


def test_the_regression_ends_at_the_top_of_its_objective(problem):
    runs = run.count_balls(problem, started(problem))
    model, design = runs.regression, problem.design
    for turn in range(20):  # the priors are revised only while the curvature is stale
        is_stale = np.array([turn < 8])
        model, _ = fit_regression(problem.backend, design, model, runs.probabilities, np.ones(1), is_stale)
    features = NumpyBackend().run(design.basis.features(design.all_points))[0]  # Numba never builds them
    effects = design.to_effects[0] @ features
    best, targets = model.parameters[0], runs.probabilities[0]
    top = objective(effects, model, targets, best)
    assert top > objective(effects, model, targets, runs.regression.parameters[0]) + 100
    fitted = regress(problem.backend, design, model, runs.probabilities)
    assert top == pytest.approx(np.trace(fitted.cross[0]) - model.penalty[0], rel=1e-4)
    for step in 0.01 * np.vstack([np.eye(len(best)), -np.eye(len(best))]):
        assert (best + step)[-1] < 0 or objective(effects, model, targets, best + step) < top + 1e-3


def test_the_m_step_divides_the_regressions_probabilities_by_their_own_shares(problem):
    before = started(problem)
    runs, logits = run.m_step(problem, before, before.probabilities)
    chances = np.exp(logits[0].astype(float))
    assert chances.sum(axis=0) == pytest.approx(1, abs=1e-4)
    assert np.exp(runs.log_shares[0]) == pytest.approx(chances.mean(axis=1), rel=1e-4)
    by_phase = [[logits[0][i, j == TRUTH].mean() for j in range(3)] for i in range(3)]
    assert runs.fit_by_phase[0] == pytest.approx(np.array(by_phase), abs=1e-3)
    assert runs.score == pytest.approx(-runs.regression.penalty - runs.regression.posterior.occam)


def test_the_e_step_sums_over_every_path(problem):
    rng, n_rows, temper = np.random.default_rng(0), 7, 0.6
    logits = log_softmax(rng.standard_normal((3, n_rows)), axis=0).astype(np.float32)
    transition, initial, shares = rng.dirichlet([3] * 3, 3), *rng.dirichlet([3] * 3, 2)
    runs = replace(
        started(problem),
        probabilities=Ragged.of([np.exp(logits)]),
        chain=Chain(transition[None], initial[None]),
        log_shares=np.log(shares)[None],
        temper=np.array([temper]),
        score=np.zeros(1),
    )
    after = run.e_step(replace(problem, bounds=np.array([[0, n_rows]])), runs, Ragged.of([logits]))

    paths = np.array(list(product(range(3), repeat=n_rows)))
    evidence = temper * (logits - np.log(shares)[:, None])
    logs = np.log(initial[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    logs += evidence[paths, np.arange(n_rows)].sum(axis=1)
    chances, is_in = np.exp(logs - logsumexp(logs)), np.eye(3)[paths]
    assert after.score[0] == pytest.approx(logsumexp(logs), abs=1e-4)
    assert after.probabilities[0] == pytest.approx(np.einsum("p,ptk->kt", chances, is_in), abs=1e-5)
    assert after.pairs[0] == pytest.approx(np.einsum("p,pti,ptj->ij", chances, is_in[:, :-1], is_in[:, 1:]), abs=1e-4)


@pytest.mark.parametrize(("repeats", "least", "most"), [(1, 1, 1.1), (4, 3, 4.4)])
def test_rows_that_come_several_times_inflate_the_variance_that_many_times(repeats, least, most):
    problem = problem_of(ROWS.repeat(repeats, axis=0), "numba")
    runs = run.start_runs(problem, ONE, Ragged.of([TRUTH.repeat(repeats).astype(np.int16)]), 3, smooth_only=True)
    _, fitted = fit_regression(
        problem.backend, problem.design, runs.regression, runs.probabilities, ONE + 1.0, ONE == 0
    )
    assert least <= run.variance_inflation(problem, fitted, runs.probabilities, runs.sizes, ONE + 16)[0] < most


def test_an_effect_gets_the_signal_of_its_own_score_or_of_its_groups():
    bars, group = Bars(own=6, group=2, least_signal=0.01, widest_prior=9), np.array([0, 1, 1, 2, 2])
    signal = supported_signal(np.array([[1.0, 30, 1, 0.5, 1]]), group, np.ones((1, 5), bool), 1, bars)[0]
    assert signal[1:] == pytest.approx([30 - 6, (6 + 1) / 2 - 2, 0.01 / 1.2**0.5, 0.01 / 1.2**0.5])


def test_choosing_two_effects_of_five_costs_the_log_of_ten():
    assert choice_cost(np.array([[1e9, 0, 1e9, 0.1, 0]]), np.ones((1, 5), bool)) == pytest.approx(np.log(10))

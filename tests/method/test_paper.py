import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.backends.numpy.weighting import RULES
from mphase_gpu.datasets import accuracy, make
from mphase_gpu.estimator.decoder import record_of
from mphase_gpu.method.rows.embedding import shuffle_windows
from tests import reference

X, TRUTH = make("case4")


def paper(**options):
    return mp.PhaseDecoder(refine=False, **options)


def test_excursions_mark_both_tails():
    x = pd.Series([*range(101), np.nan], index=range(5, 107))
    events = mp.excursions(x, 0.05, 0.9)
    assert events.index.equals(x.index) and np.flatnonzero(events).tolist() == [*range(6), *range(90, 101)]


def test_hfs_by_hand():
    events = [0] * 10 + [1, 1, 0, 1, 1, 1] + [0] * 14
    found = mp.hfs(events, min_run=2)
    assert np.flatnonzero(found.dense).tolist() == list(range(10, 16))
    assert (found.rates, found.gap_threshold, found.run_threshold) == ((0, 5 / 6), 2, 4)
    fit = -2 * (5 * np.log(5 / 6) + np.log(1 / 6))
    assert found.loss == pytest.approx(fit + 3 * 2)
    assert mp.hfs(events, "bic", 2).loss == pytest.approx(fit + 3 * np.log(30))
    single = mp.hfs(events, 100, 2)
    assert not single.dense.any() and single.gap_threshold is None and single.rates == (1 / 6, 1 / 6)


def test_hfs_decodes_the_papers_toy():
    draws = [make("toy", seed) for seed in range(30)]
    assert np.mean([accuracy(truth, mp.hfs(mp.excursions(x)).dense.astype(int)) for x, truth in draws]) > 0.75


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.hfs([0, 2, 1]), "only 0 and 1"),
        (lambda: mp.hfs([]), "at least one row"),
        (lambda: mp.hfs([0, 1], penalty=-1), "penalty must be"),
        (lambda: mp.excursions(X), "one series"),
        (lambda: mp.excursions(X[:, 0], 0.9, 0.1), "lower < upper"),
        (lambda: make("case9"), "Choose one of"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("rule", RULES)
def test_a_fit_is_a_fixed_point_of_the_literal_algorithm(cpu, rule):
    rows = make("three")[0][:1500]
    model = paper(n_phases=3, n_balls=30, weighting=rule, backend=cpu).fit(rows)
    points = ((rows - rows.mean(axis=0)) / rows.std(axis=0)).T.astype(np.float32)
    radii, held = reference.balls(points, record_of(model).fit.balls.centers, 150)
    np.testing.assert_allclose(model.ball_radii_**2, radii, rtol=1e-5)
    emission = model.emission_matrix()
    for column, events in zip(emission.T, held, strict=True):
        found = mp.hfs(events, min_run=model.min_run_)
        np.testing.assert_array_equal(column, np.where(found.dense, found.rates[1], found.rates[0]))
    assert abs(model.ball_weights_ - reference.target_weights(rule, emission, held, model.labels_)).sum() < 0.01
    assert (reference.nearest_centroids(emission, model.ball_weights_, model.labels_) == model.labels_).mean() > 0.995


@pytest.mark.parametrize(
    ("name", "least"), [("case1", 0.83), ("case2", 0.95), ("case4", 0.94), ("ar1", 0.68), ("short", 0.78)]
)
def test_accuracy(name, least):
    draws = [make(name, seed) for seed in range(8)]
    assert np.mean([accuracy(truth, paper(**mp.datasets.settings(name)).fit_predict(x)) for x, truth in draws]) > least


def test_the_automatic_floor_follows_the_length_of_the_phases():
    slow = np.random.default_rng(0).standard_normal((24_000, 2)) * (1 + 0.5 * (np.arange(24_000) // 3000 % 2))[:, None]
    short, usual, long = (paper().fit(rows).min_run_ for rows in (make("short")[0], X, slow))
    assert short < 8 <= usual <= 25 < long


def test_rows_are_permuted_only_within_windows_of_one_sequence():
    bounds = np.array([0, 45, 100])
    (order,) = shuffle_windows(np, np.arange(100.0)[None], bounds, 30, np.random.default_rng(0))
    assert (order != np.arange(100)).mean() > 0.8
    for window in np.split(np.arange(100), [30, 45, 75]):
        assert sorted(order[window]) == window.tolist()


def test_given_centres_are_in_the_units_of_x_and_backends_agree():
    rows, centers = X * [1000, 1] + 5, X[:40] * [1000, 1] + 5
    first, second = (paper(centers=centers, backend=name).fit(rows) for name in ("numpy", "numba"))
    np.testing.assert_allclose(first.ball_centers_, centers, rtol=1e-5)
    assert np.array_equal(first.emission_matrix(), second.emission_matrix())
    assert np.array_equal(first.labels_, second.labels_)


def test_radii_are_in_the_units_of_x_without_standardising():
    model = paper(standardize=False).fit(X * [50, 1])
    distances = np.linalg.norm(X * [50, 1] - model.ball_centers_[0], axis=1)
    assert np.mean(distances <= model.ball_radii_[0]) == pytest.approx(0.1, abs=0.002)


def test_it_says_why_it_cannot_predict():
    with pytest.raises(AttributeError, match="predict") as caught:
        paper().fit(X).predict(X)
    assert "refine=True" in str(caught.value.__cause__)

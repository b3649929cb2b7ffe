"""Forecasts, scores, warm starts and walking forward."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import mphase_gpu as mp
from mphase_gpu.datasets import accuracy, make
from tests.markets import daily_bars

X, TRUTH = make("case4")


def test_forecasts_follow_the_chain_from_the_last_row(backend):
    model = mp.PhaseDecoder(n_balls=8, backend=backend.name).fit(X[:900])
    step, stream = model.transition_matrix_, model.stream()
    expected = [model.probabilities_[-1] @ np.linalg.matrix_power(step, power) for power in (1, 2, 3)]
    assert np.allclose(step.sum(axis=1), 1) and step.diagonal().min() > 0.98
    np.testing.assert_allclose(model.forecast(3), expected, atol=1e-6)
    stream.update(X[:900])
    np.testing.assert_allclose(stream.forecast(3), expected, atol=1e-4)
    assert model.score(X[900:1500]) == pytest.approx(model.set_params(backend="numpy").score(X[900:1500]), abs=1e-4)
    with pytest.raises(ValueError, match="steps must be"):
        model.forecast(0)


def test_the_papers_method_counts_its_transitions():
    model = mp.PhaseDecoder(refine=False).fit(X)
    counted = pd.crosstab(model.labels_[:-1], model.labels_[1:], normalize="index")
    np.testing.assert_allclose(model.transition_matrix_, counted, atol=1e-9)


def test_the_score_picks_the_count_and_is_a_likelihood_ratio():
    search = GridSearchCV(mp.PhaseDecoder(), {"n_phases": [1, 2, 3]}, cv=TimeSeriesSplit(3)).fit(make("three")[0])
    assert search.best_params_ == {"n_phases": 3} and abs(search.cv_results_["mean_test_score"][0]) < 1e-6
    for name in ("case4", "ar1"):
        model, new = mp.PhaseDecoder(**mp.datasets.settings(name)).fit(make(name)[0]), make(name, 1)[0]
        assert model.score(new) > 0.01
    shuffled = np.random.default_rng(0).permutation(make("case4", 1)[0])
    assert mp.PhaseDecoder().fit(X).score(shuffled) < 0


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_keeps_the_earlier_labels(seed):
    rows = mp.market.features(daily_bars(2563, seed)).to_numpy()
    model = mp.PhaseDecoder(4, warm_start=True).fit(rows[:-63])
    before = model.labels_
    assert (model.fit(rows).labels_[:-63] != before).mean() < 0.05


def test_a_warm_start_keeps_numbers_that_a_fresh_fit_would_swap(backend):
    model = mp.PhaseDecoder(n_balls=8, warm_start=True, backend=backend.name).fit(X[:1200])
    before = model.labels_
    louder = X[:1200] * np.where(before == 0, 1.25, 1)[:, None]
    assert (model.fit(louder).labels_ == before).mean() > 0.95
    assert (model.set_params(warm_start=False).fit(louder).labels_ == before).mean() < 0.05


@pytest.mark.parametrize("warm_start", [False, True])
def test_walking_forward_never_looks_ahead_and_keeps_one_numbering(warm_start):
    frame, model = pd.DataFrame(X, pd.date_range("2020", periods=len(X))), mp.PhaseDecoder(warm_start=warm_start)
    found = mp.walk_forward(frame, model, window=1200, step=250)
    assert found.index.equals(frame.index) and found[:1200].isna().all(axis=None) and not hasattr(model, "n_phases_")
    assert accuracy(TRUTH[1200:], found[1200:].to_numpy().argmax(axis=1)) > 0.93
    changed = frame.mul(np.where(np.arange(len(X)) < 2111, 1, 5), axis=0)
    for other in (changed, frame[:2111]):
        assert mp.walk_forward(other, model, window=1200, step=250)[:2111].equals(found[:2111])


def test_walking_forward_on_every_backend(backend):
    ours, theirs = (
        mp.walk_forward(X[:1100], mp.PhaseDecoder(centers=X[:8], backend=name), window=800, step=200)
        for name in (backend.name, "numpy")
    )
    np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"window": 9}, "window must be"), ({"window": 10**6}, "less than"), ({"window": 99, "step": 0}, "step")],
)
def test_a_bad_walk_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        mp.walk_forward(X, **options)


def test_a_warm_start_gives_up_numbers_that_the_spreads_clearly_contradict():
    model = mp.PhaseDecoder(warm_start=True).fit(X)
    before = model.labels_
    assert (model.fit(X * np.where(before == 0, 1.6, 1)[:, None]).labels_ == before).mean() < 0.05

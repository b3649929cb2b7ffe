"""The accuracy of the default decoder."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mphase_gpu as mp
from benchmarks import other_series
from mphase_gpu import datasets
from mphase_gpu.datasets import accuracy, make

LEAST = {
    "ar1": 0.93,
    "ar2": 0.85,
    "short": 0.9,
    "heavy5": 0.94,
    "case1": 0.96,
    "case5": 0.955,
    "vol9": 0.95,
    "toy": 0.9,
}


@pytest.mark.parametrize("name", datasets.SCENARIOS)
def test_accuracy(name):
    scores = [
        accuracy(truth, mp.PhaseDecoder(**datasets.settings(name)).fit_predict(x))
        for x, truth in (make(name, s) for s in range(5))
    ]
    assert np.mean(scores) > LEAST.get(name, 0.975)


@pytest.mark.parametrize("name", other_series.SERIES)
def test_accuracy_on_other_kinds_of_series(name):
    rows, truth = other_series.make(name, 0)
    assert accuracy(truth, mp.PhaseDecoder(int(truth.max() + 1)).fit_predict(rows)) > 0.87


def test_probabilities_are_calibrated():
    right = []
    for seed in range(25):
        rows, truth = make("case5", seed)
        model = mp.PhaseDecoder().fit(rows)
        hits = model.labels_ == truth
        right += (hits if hits.mean() > 0.5 else ~hits)[abs(model.probabilities_.max(axis=1) - 0.9) < 0.05].tolist()
    assert 0.85 < np.mean(right) < 0.95


@pytest.mark.parametrize("refine", [True, False])
def test_fitting_several_sequences(refine):
    rows, truth = make("case2")
    model = mp.PhaseDecoder(refine=refine, lags=1).fit(rows, lengths=[1, 100, 1, len(rows) - 102])
    assert {1, 101, 102} <= set(model.segments_["start"]) and accuracy(truth, model.labels_) > 0.9
    assert np.flatnonzero(np.isnan(model.emission_matrix()[:, 0])).tolist() == [0, 1, 101, 102]


def test_a_fit_that_did_not_converge_warns(monkeypatch):
    monkeypatch.setattr("mphase_gpu.method.tuning.MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not mp.PhaseDecoder().fit(make("case1")[0]).converged_

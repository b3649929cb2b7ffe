"""The estimator's contract."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mphase_gpu as mp
from mphase_gpu.datasets import accuracy, make

X, TRUTH = make("case4")
both_methods = pytest.mark.parametrize("refine", [True, False])
_ORDER, _TINY = "the order of the rows is the signal", "it fits fewer than the 20 rows that decoding needs"
EXEMPT = {
    "check_clustering": "it shuffles its rows, which leaves no phases",
    "check_methods_sample_order_invariance": _ORDER,
    "check_methods_subset_invariance": _ORDER,
    "check_fit1d": "a flat array is one column",
    "check_fit2d_predict1d": "a flat array is one column",
    "check_estimators_nan_inf": _TINY,
    "check_fit2d_1feature": _TINY,
    "check_n_features_in_after_fitting": _TINY,
}


@pytest.mark.filterwarnings("ignore")
@both_methods
def test_scikit_learn_checks(refine):
    results = check_estimator(mp.PhaseDecoder(refine=refine, n_balls=10), expected_failed_checks=EXEMPT, on_fail=None)
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []
    assert sum(each["status"] == "passed" for each in results) > 30


@both_methods
def test_clone_pipeline_and_pickle(refine):
    model = mp.PhaseDecoder(refine=refine).fit(X)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).labels_, model.labels_)
    assert accuracy(model.labels_, make_pipeline(StandardScaler(), clone(model)).fit_predict(X)) > 0.999
    with pytest.raises(NotFittedError):
        clone(model).labels_  # noqa: B018
    assert len(model.fit(X[:1000]).labels_) == 1000


def test_pandas_in_pandas_out():
    frame = pd.DataFrame(
        X, columns=["a", "b"], index=pd.date_range("2024", periods=len(X), freq="min", tz="Asia/Tokyo")
    )
    model = mp.PhaseDecoder().fit(frame)
    results = (
        model.labels_,
        model.probabilities_,
        model.emission_matrix(),
        model.predict(frame),
        model.predict_proba(frame),
    )
    assert all(
        result.index.equals(frame.index)
        for result in (*results, model.predict_online(frame), model.stream().update(frame))
    )
    segments = model.segments_
    assert np.array_equal(np.repeat(segments["phase"], segments["rows"]), model.labels_)
    assert segments["last"].iloc[-1] == frame.index[-1]
    assert model.predict(frame[["b", "a"]]).equals(model.labels_)


@both_methods
def test_phase_zero_is_the_calm_one(refine):
    for seed in range(4):
        rows, truth = make("rare", seed)
        assert (mp.PhaseDecoder(refine=refine, random_state=seed).fit_predict(rows) == truth).mean() > 0.85


@pytest.mark.parametrize(
    "bad",
    [
        *({"n_phases": value} for value in (0, 2.5, True, "many")),
        *(
            {"n_balls": 0},
            {"ball_fraction": 1},
            {"centers": [[1.0]]},
            {"penalty": "hqic"},
            {"penalty": np.nan},
        ),
        *({"min_run": 0}, {"weighting": "b"}, {"learning_rate": 0}, {"lags": -1}, {"shuffle_window": 0}),
        *({"refine": "no"}, {"backend": "gpu"}, {"random_state": -1}, {"n_phases": "auto", "refine": False}),
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}"):
        mp.PhaseDecoder(**bad).fit(X)


def test_a_job_too_large_is_refused_with_its_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        mp.PhaseDecoder().fit(np.broadcast_to(X[0], (10**11, 2)))

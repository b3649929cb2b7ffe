"""Input that is odd or bad."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mphase_gpu as mp
from mphase_gpu.datasets import accuracy, make

X, TRUTH = make("case4")
both_methods = pytest.mark.parametrize("refine", [True, False])
AWKWARD = {
    "constant column": np.c_[X, np.full(len(X), 0.1)],
    "duplicate columns": np.c_[X, X],
    "integers": (10 * X).astype(np.int16),
    "rounded": X.round(),
    "float32": X.astype(np.float32),
    "one column": X[:, 0] * (1 + TRUTH),
    "strided": np.asfortranarray(np.repeat(X, 2, axis=0))[::2],
    "times a million": X * [1e6, 1],
    "plus a million": X + np.array([1e6, 0]),
    "huge and tiny": X * [1e200, 1e-200],
    "few distinct rows": np.abs(X) > 1 - 0.5 * TRUTH[:, None],
    "list": X.tolist(),
}


@both_methods
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input_is_decoded_and_left_unchanged(cpu, refine, name):
    rows = AWKWARD[name]
    before = np.array(rows)
    model = mp.PhaseDecoder(refine=refine, backend=cpu).fit(rows)
    assert accuracy(TRUTH, model.labels_) > (0.96 if refine else 0.85)
    assert np.isfinite(model.probabilities_).all() and model.ball_weights_.sum() == pytest.approx(1)
    assert np.array_equal(rows, before)


@pytest.mark.parametrize("name", ["constant column", "duplicate columns", "few distinct rows"])
def test_awkward_input_with_lags(name):
    assert accuracy(TRUTH, mp.PhaseDecoder(lags=2).fit_predict(AWKWARD[name])) > 0.9


def test_one_wild_value_does_not_hide_the_phases():
    rows = X.copy()
    rows[500, 0] = 1e6
    assert accuracy(TRUTH, mp.PhaseDecoder().fit_predict(rows)) > 0.97


@both_methods
def test_mostly_identical_rows(refine):
    rows = X * (np.random.default_rng(0).random(len(X)) < np.where(TRUTH, 0.32, 0.08))[:, None]
    assert accuracy(TRUTH, mp.PhaseDecoder(refine=refine).fit_predict(rows)) > (0.9 if refine else 0.8)


@both_methods
@pytest.mark.parametrize("lags", [0, 1])
def test_identical_rows_have_one_phase(cpu, refine, lags):
    with pytest.warns(ConvergenceWarning, match="only 1 of the 2"):
        model = mp.PhaseDecoder(refine=refine, backend=cpu, lags=lags).fit(np.ones((500, 2)))
    assert model.n_phases_ == 1 and not model.labels_.any() and (model.probabilities_ == 1).all()


@pytest.mark.filterwarnings("ignore")
@both_methods
def test_ties_never_make_an_early_and_a_late_phase(refine):
    draws = [np.random.default_rng(seed).standard_normal((3000, 2)).round() for seed in range(8)]
    labels = np.array([mp.PhaseDecoder(refine=refine).fit_predict(rows) for rows in draws])
    assert np.mean(abs(labels[:, :1500].mean(axis=1) - labels[:, 1500:].mean(axis=1))) < 0.3


@both_methods
@pytest.mark.parametrize("lags", [0, 2])
def test_missing_rows_get_minus_one_and_move_no_other(refine, lags):
    rows, holes = X.copy(), [0, 5, 6, *range(1000, 1040), len(X) - 1]
    rows[holes, 1] = np.nan
    model = mp.PhaseDecoder(refine=refine, lags=lags).fit(rows)
    assert np.flatnonzero(model.labels_ == -1).tolist() == holes
    assert np.flatnonzero(np.isnan(model.probabilities_).any(axis=1)).tolist() == holes
    assert model.segments_["rows"].sum() == len(X) - len(holes) and accuracy(TRUTH, model.labels_) > 0.85
    masked = np.ma.masked_array(X, np.isnan(rows))
    assert np.array_equal(clone(model).fit_predict(masked), model.labels_)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.where(np.arange(100)[:, None] == 7, [0, np.inf], 1.0), "infinite value at row 7, column 1.*NaN"),
        ([["1", "2"]] * 50, "holds text"),
        (np.array([[1.0, "x"]] * 50, object), "holds text"),
        (pd.DataFrame({"a": X[:, 0], "ticker": "IBM"}), "'ticker'.*drop it"),
        (pd.DataFrame({"a": X[:50, 0], "t": pd.date_range("2024", periods=50)}), "Make it the index"),
        (X[:10], "at least 20"),
        (X[:0], "at least 20"),
        (np.c_[X, np.full(len(X), np.nan)], r"empty columns, at positions \[2\]"),
        (X[None], "must have shape"),
        ([[1, 2], [3]], "same length"),
    ],
)
def test_bad_input_says_what_to_do(rows, message):
    with pytest.raises(ValueError, match=message):
        mp.PhaseDecoder().fit(rows)


def test_bad_lengths_are_explained():
    for arguments, message in (
        ({"lengths": [5, 5]}, "add up to 10"),
        ({"lengths": [0, len(X)]}, "at least 1"),
        ({"y": [5, 5]}, "lengths="),
    ):
        with pytest.raises(ValueError, match=message):
            mp.PhaseDecoder().fit(X, **arguments)


@both_methods
def test_no_arithmetic_warning_escapes(cpu, refine):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        for n_rows, n_columns, n_phases, lags in [
            (20, 1, 2, 0),
            (23, 40, 3, 1),
            (64, 2, 8, 0),
            (200, 13, 2, 2),
        ]:
            model = mp.PhaseDecoder(n_phases, lags=lags, refine=refine, backend=cpu).fit(
                rng.standard_cauchy((n_rows, n_columns))
            )
            assert np.allclose(model.probabilities_.sum(axis=1), 1)

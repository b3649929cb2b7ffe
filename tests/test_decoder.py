"""The estimator's contract, and awkward input."""

import pickle
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mphase_gpu as mp
from mphase_gpu.datasets import accuracy, make

from .conftest import ROOT, python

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
    with pytest.raises(ValueError, match="in that order"):
        model.predict(frame[["b", "a"]])


@both_methods
def test_phase_zero_is_the_calm_one(refine):
    for seed in range(4):
        rows, truth = make("rare", seed)
        assert (mp.PhaseDecoder(refine=refine, random_state=seed).fit_predict(rows) == truth).mean() > 0.85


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


def test_bad_lengths_are_explained():
    for arguments, message in (
        ({"lengths": [5, 5]}, "add up to 10"),
        ({"lengths": [0, len(X)]}, "at least 1"),
        ({"y": [5, 5]}, "lengths="),
    ):
        with pytest.raises(ValueError, match=message):
            mp.PhaseDecoder().fit(X, **arguments)


def test_a_job_too_large_is_refused_with_its_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        mp.PhaseDecoder().fit(np.broadcast_to(X[0], (10**11, 2)))


def test_labels_are_the_same_in_any_process_at_any_thread_count():
    code = (
        "import hashlib, mphase_gpu as mp; X = mp.market.triplet(mp.datasets.minute_bars(120))\n"
        "fits = [mp.PhaseDecoder(refine=refine, backend='numba').fit(X) for refine in (True, False)]\n"
        "print([hashlib.sha256(fit.probabilities_.to_numpy().tobytes()).hexdigest() for fit in fits])"
    )
    outputs = {python(code, NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n, OMP_NUM_THREADS=n).stdout for n in "13"}
    assert len(outputs) == 1 and len(outputs.pop()) > 128


def test_fits_may_run_in_threads():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: mp.PhaseDecoder().fit(X).probabilities_, range(6)))
    assert all(np.array_equal(result, results[0]) for result in results)


def test_it_works_with_numba_absent():
    code = "import sys; sys.modules['numba'] = sys.modules['cupy'] = None; import mphase_gpu as mp\n"
    code += "X = mp.datasets.make('case2')[0]; model = mp.PhaseDecoder().fit(X)\n"
    code += "print(model.backend_, model.stream().update(X).shape[1])"
    assert python(code).stdout.split() == ["numpy", "2"]


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, mphase_gpu, mphase_gpu.cli\n"
    code += "print({'numpy', 'pandas', 'numba', 'sklearn', 'cupy'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_compile_from_a_read_only_install(tmp_path, home_is_writable):
    shutil.copytree(ROOT / "mphase_gpu", tmp_path / "mphase_gpu", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the way stops even root from making the folder.
    (blocked := tmp_path / "mphase_gpu/backends/numba/__pycache__").touch()
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); import numpy as np\n"
        "from mphase_gpu.backends import get_backend; from mphase_gpu.cli.terminal import plain_errors\n"
        "bits, labels = np.ones((1, 1), 'u8'), np.zeros((1, 9), 'i2')\n"
        "with plain_errors(False): print(get_backend('numba').count_in_balls(bits, labels, 1))"
    )
    cache = str(tmp_path / "cache" if home_is_writable else blocked)
    first, second = (python(code, tmp_path, XDG_CACHE_HOME=cache, NUMBA_CACHE_DIR="") for _ in range(2))
    assert first.stdout == second.stdout == "[[[1]]]\n" and "Compiling" in first.stderr
    assert ("Compiling" in second.stderr) != home_is_writable


@both_methods
def test_no_arithmetic_warning_escapes(cpu, refine):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ConvergenceWarning)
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

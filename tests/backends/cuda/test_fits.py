"""Whole fits on the shipped CUDA backend: on the stand-ins and, where there is one, on a GPU."""

import pickle

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.backends.numpy.weighting import RULES
from tests.emulation import ledger

X = mp.datasets.make("case2")[0][:1200]


def decoder(backend="cuda", **options):
    return mp.PhaseDecoder(**{"n_balls": 8, "backend": backend, **options})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 1},
        {"lags": 1, "refine": False},
        {"n_phases": "auto"},
        *({"refine": False, "weighting": rule} for rule in RULES),
    ],
    ids=str,
)
def test_a_fit_agrees_with_numpy(cuda, options):
    rows = X.copy()
    rows[77] = np.nan
    centers = np.tile(X[:8], options.get("lags", 0) + 1)
    ours, theirs = (
        decoder(name, centers=centers, **options).fit(rows, lengths=[1, 499, 700]) for name in ("cuda", "numpy")
    )
    assert ours.backend_ == "cuda" and ours.n_phases_ == 2
    np.testing.assert_array_equal(ours.emission_matrix(), theirs.emission_matrix())
    assert (ours.labels_ == theirs.labels_).mean() >= 0.995


def test_a_wide_fit_with_its_own_centres_agrees_with_numpy(cuda):
    rows = mp.datasets.make("corr30")[0][:900, :14]
    assert (decoder().fit_predict(rows) == decoder("numpy").fit_predict(rows)).mean() >= 0.995


def test_device_arrays_come_back_on_the_device(cuda):
    rows = cuda.xp.asarray(X)
    model, host = decoder().fit(rows), decoder("numpy").fit(X)
    results = (
        model.labels_,
        model.probabilities_,
        model.predict(rows),
        model.predict_proba(rows),
        model.predict_online(rows),
    )
    results += model.emission_matrix(), model.stream().update(rows), decoder("numba").fit_predict(rows)
    assert all(isinstance(result, cuda.xp.ndarray) for result in results)
    assert np.array_equal(results[0].get(), results[2].get()) and np.array_equal(rows.get(), X)
    assert (results[4].get() == host.predict_online(X)).mean() >= 0.995
    assert len(model.segments_) == len(host.segments_)


def test_phase_test_agrees_with_numpy(cuda):
    ours, theirs = (mp.phase_test(X[200:400].round(), n_permutations=2, backend=name) for name in ("cuda", "numpy"))
    assert ours.statistic == pytest.approx(theirs.statistic, abs=1e-3) and ours.pvalue == theirs.pvalue


@pytest.mark.parametrize("refine", [True, False])
def test_the_rows_go_up_once_and_only_samples_come_down(emulated, refine):
    rows = np.tile(X, (30, 1))
    model = decoder(refine=refine).fit(rows)
    assert [size for size in ledger.uploads if size >= len(rows) / 2] == [rows.size]
    assert max(ledger.downloads) < len(rows) / 2
    assert isinstance(model.labels_, np.ndarray) and ledger.downloads[-1] == len(rows)


def test_a_model_from_the_gpu_opens_on_a_cpu(tmp_path):
    from tests.conftest import emulated_backend

    with emulated_backend() as backend:
        model = decoder().fit(backend.xp.asarray(X))
        labels, pickled = model.labels_.get(), pickle.dumps(model)
        model.save(tmp_path / "model.npz")
    loaded = mp.load(tmp_path / "model.npz")
    assert loaded.backend_ == "cuda" and np.array_equal(loaded.labels_, labels)
    assert (loaded.predict(X) == labels).mean() >= 0.995
    assert np.array_equal(pickle.loads(pickled).labels_, labels)


def test_the_stand_in_is_as_strict_as_cupy(emulated):
    xp = emulated.xp
    array = xp.zeros(3)
    for mistake in (
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
        lambda: np.exp(array),
    ):
        with pytest.raises(TypeError):
            mistake()
    assert not hasattr(xp, "errstate") and not hasattr(xp, "insert") and isinstance(array.sum(), xp.ndarray)

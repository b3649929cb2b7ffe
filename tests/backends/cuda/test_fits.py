"""Whole fits on the shipped CUDA backend: on the stand-ins and, where there is one, on a GPU."""

import json
import pickle
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.backends import get_backend
from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.method.paper.weighting import RULES
from tests.conftest import mphase
from tests.emulation import emulated_gpu, forget_probe, ledger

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


def test_series_decoded_together_equal_single_fits(cuda):
    series = {"a": X, "bad": X[:3], "b": X[:700]}
    decoded = mp.decode_many(series, decoder())
    assert list(decoded) == ["a", "b"] and list(decoded.errors) == ["bad"]
    assert all(
        (model.labels_ == decoder().fit_predict(series[name])).mean() >= 0.995 for name, model in decoded.items()
    )


def test_series_decoded_together_share_one_search(emulated):
    mp.decode_many({"a": X, "b": X[:700], "c": X[300:]}, decoder(refine=False))
    assert ledger.kernels.count("search") == 1


def test_the_commands_stocks_share_one_search_and_agree_with_the_cpu(emulated, tmp_path):
    for name, rows in {"a": X, "b": X[:700], "bad": X[:3]}.items():
        pd.DataFrame(rows, columns=["x", "y"]).to_parquet(tmp_path / f"{name}.parquet")
    tables = []
    for name in ("cuda", "numpy"):
        flags = "--columns", "x,y", "--balls", 12, "--no-pages", "--backend", name
        assert mphase("decode", tmp_path, "--out", tmp_path / name, *flags).exit_code == 1
        tables.append(pd.read_parquet(tmp_path / name / "phases.parquet").fillna(-1))
    assert ledger.kernels.count("search") == 1
    assert list(tables[0]) == ["a", "b"] and (tables[0] == tables[1]).mean().min() >= 0.995


@pytest.mark.parametrize("refine", [True, False])
def test_one_upload_and_no_download_of_size_n(emulated, refine):
    rows = mp.datasets.make("case2")[0]
    model = decoder(refine=refine).fit(rows)
    assert [size for size in ledger.uploads if size >= len(rows) / 2] == [rows.size]
    assert max(ledger.downloads) < len(rows) / 2
    assert isinstance(model.labels_, np.ndarray) and ledger.downloads[-1] == len(rows)


def test_a_foreign_device_array_is_used_in_place(emulated):
    class Foreign:
        owner = emulated.xp.asarray(X)
        __cuda_array_interface__ = owner.__cuda_array_interface__

    ledger.reset()
    assert decoder(refine=False).fit_predict(Foreign()).shape == (len(X),)
    assert max(ledger.uploads + ledger.downloads) < len(X) / 2


def test_launches_and_reads_do_not_grow_with_rows_or_balls(emulated, monkeypatch):
    from mphase_gpu.method.paper import clustering

    def traffic(steps, rows, balls):
        monkeypatch.setattr(clustering, "THOROUGH", clustering.Effort(2, steps, 0.0))
        ledger.reset()
        with pytest.warns(UserWarning, match="converge"):
            decoder(refine=False, n_balls=balls, min_run=10).fit(X[:rows])
        return len(ledger.kernels), ledger.operations, len(ledger.downloads), sum(ledger.downloads)

    small, large, longer = traffic(3, 600, 4), traffic(3, 1200, 12), traffic(4, 600, 4)
    assert small[:3] == large[:3]
    assert longer[3] - small[3] == 2  # scalars read in one more step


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


def test_too_little_memory_means_smaller_groups_and_then_a_clear_error(emulated):
    expected = decoder(refine=False, n_balls=24).fit(X).emission_matrix()
    ledger.reset()
    ledger.free_bytes = 400_000
    assert np.array_equal(decoder(refine=False, n_balls=24).fit(X).emission_matrix(), expected)
    assert ledger.kernels.count("search") > 1

    points, centers = (emulated.xp.asarray(np.ascontiguousarray(part, np.float32)) for part in (X.T, X[:24]))
    whole = emulated.grow_balls(points, centers, 120)[0].get()
    ledger.reset()
    ledger.largest_allocation = 20_000  # although plenty is reported free
    assert np.array_equal(emulated.grow_balls(points, centers, 120)[0].get(), whole)
    with (
        mock.patch(
            "cuml.neighbors.NearestNeighbors.kneighbors",
            side_effect=RuntimeError("std::bad_alloc: out_of_memory"),
        ),
        pytest.raises(MemoryError, match=r"even for one ball.*backend='numba'"),
    ):
        emulated.grow_balls(points, centers, 120)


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


def test_auto_probes_once_and_doctor_compares_every_stage():
    with emulated_gpu():
        assert get_backend("auto").name == "cuda"
        launches = len(ledger.kernels)
        assert get_backend("auto") is get_backend("cuda") and len(ledger.kernels) == launches > 0
        found = json.loads(mphase("doctor", "--json", "--rows", 300).stdout)
    assert found["auto"] == "cuda" and len(found["devices"]) == 1
    assert len(found["stages"]) == 6 and all(stage["agrees"] and stage["gpu_ms"] > 0 for stage in found["stages"])


@pytest.mark.parametrize(
    ("target", "fault", "message"),
    [
        (
            "cupy.cuda.runtime.getDeviceCount",
            {"side_effect": RuntimeError("no driver")},
            "no driver.*nvidia-smi",
        ),
        (
            "cupy.RawKernel.__call__",
            {"side_effect": RuntimeError("no kernel image")},
            "trial run.*no kernel image",
        ),
        (
            f"{CudaBackend.__module__}.CudaBackend.sum_over_balls",
            {"new": lambda self, _, table, n: self.xp.zeros((3, n))},
            "disagrees.*ball evidence",
        ),
    ],
)
def test_a_broken_gpu_is_a_warning_for_auto_and_an_error_for_cuda(target, fault, message):
    with emulated_gpu(), mock.patch(target, **fault):
        with pytest.warns(RuntimeWarning, match=message):
            assert decoder("auto").fit(X).backend_ == "numba"
        with pytest.raises(RuntimeError, match=message):
            decoder().fit(X)


@pytest.mark.parametrize("package", ["cupy", "cuml"])
def test_a_missing_package_says_how_to_install_it(package):
    with emulated_gpu():
        sys.modules[package] = None
        forget_probe()
        with pytest.raises(RuntimeError, match=rf"(?i){package} cannot be imported.*pip install '\.\[cuda13\]'"):
            decoder().fit(X)

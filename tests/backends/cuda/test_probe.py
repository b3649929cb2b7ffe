"""Whether a GPU is used, and what is said when it is not."""

import json
import sys
from unittest import mock

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.method.hardware import choice
from mphase_gpu.method.hardware.choice import get_backend
from tests.conftest import mphase
from tests.emulation import NearestNeighbors, emulated_gpu, forget_probe, ledger

X = mp.datasets.make("case2")[0][:1200]


def decoder(backend="cuda", **options):
    return mp.PhaseDecoder(**{"n_balls": 8, "backend": backend, **options})


@pytest.mark.slow
def test_auto_probes_once_and_doctor_compares_every_stage():
    with emulated_gpu():
        assert get_backend("auto").name == "cuda"
        launches, searches = len(ledger.kernels), NearestNeighbors.searches
        assert min(count for _, count in searches) > 64 and max(rows for rows, _ in searches) > 16_384
        assert {"label_spans", "softmax", "search", "join"} <= set(ledger.kernels)
        assert get_backend("auto") is get_backend("cuda") and len(ledger.kernels) == launches > 0
        found = json.loads(mphase("doctor", "--json", "--rows", 300).stdout)
    assert found["auto"] == "cuda" and len(found["devices"]) == 1
    assert (
        all(stage["agrees"] and stage["gpu_ms"] > 0 for stage in found["stages"]) and "MemoryPool" in found["allocator"]
    )
    assert {"Assign", "Regress", "Pyramid", "a whole fit", "a group of 8"} <= {
        stage["stage"] for stage in found["stages"]
    }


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
            "trial run.*stage Survey.*no kernel image",
        ),
        (
            "mphase_gpu.backends.cuda.balls.PRIOR_BALLS",
            {"new": 0.31},
            "disagrees with the CPU in: BallEvidence\\.",
        ),
    ],
)
def test_a_broken_gpu_is_a_warning_for_auto_and_an_error_for_cuda(target, fault, message):
    with emulated_gpu(), mock.patch(target, **fault):
        with pytest.warns(RuntimeWarning, match=message):
            assert decoder("auto").fit(np.tile(X, (20, 1))).backend_ == "numba"
        with pytest.raises(RuntimeError, match=message):
            decoder().fit(X)


@pytest.mark.parametrize("package", ["cupy", "cuml"])
def test_a_missing_package_says_how_to_install_it(package):
    with emulated_gpu():
        sys.modules[package] = None
        forget_probe()
        with pytest.raises(RuntimeError, match=rf"(?i){package} cannot be imported.*pip install '\.\[cuda13\]'"):
            decoder().fit(X)


@pytest.mark.parametrize(
    ("n_rows", "n_series", "cores", "is_on_device", "expected"),
    [
        (2520, 1, 2, False, "numba"),
        (2520, 1, 2, True, "cuda"),
        (90_000, 1, 64, False, "cuda"),
        (100_000, 40, 64, False, "numba"),
        (10**6, 400, 8, False, "cuda"),
    ],
)
def test_auto_leaves_the_gpu_out_of_small_jobs(emulated, monkeypatch, n_rows, n_series, cores, is_on_device, expected):
    monkeypatch.setattr(choice, "core_count", lambda: cores)
    assert choice.backend_for("auto", n_rows, n_series, is_on_device).name == expected

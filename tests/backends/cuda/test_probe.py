"""Whether a GPU is used, and what is said when it is not."""

import json
import sys
from unittest import mock

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.cli.timing import Check, Timings
from mphase_gpu.method.hardware import choice, probe, speeds
from mphase_gpu.method.hardware.choice import get_backend
from mphase_gpu.method.hardware.speeds import Workload
from tests.conftest import mphase
from tests.emulation import NearestNeighbors, emulated_gpu, forget_probe, ledger
from tests.markets import daily_bars

X = mp.datasets.make("case2")[0][:1200]
FAST_GPU = speeds.ESTIMATED._replace(gpu_start=0, gpu_group=0, gpu_series=0, gpu_row=0)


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
    assert found["auto"] == "cuda" and len(found["devices"]) == 2
    assert speeds.known_speeds()._asdict().items() <= found["speeds"].items()
    assert (
        all(stage["agrees"] and stage["gpu_ms"] > 0 for stage in found["stages"]) and "MemoryPool" in found["allocator"]
    )
    assert {"Recluster", "Newton", "Regress", "Pyramid", "a whole fit", "a group of 8", "8 by cuML"} <= {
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
            "disagrees with the CPU in: JudgeBalls, BallEvidence\\.",
        ),
    ],
)
def test_a_broken_gpu_is_a_warning_for_auto_and_an_error_for_cuda(target, fault, message):
    with emulated_gpu(), mock.patch(target, **fault):
        speeds.store_speeds(FAST_GPU)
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


YEAR = 90_720


@pytest.mark.parametrize(
    ("job", "cores", "is_started", "expected"),
    [
        (Workload(400), 2, True, "numba"),
        (Workload(YEAR), 2, False, "numba"),
        (Workload(400 * 5000, 400), 2, False, "numba"),  # over before CuPy and cuML are imported
        (Workload(4000 * 5000, 4000), 2, True, "cuda"),
        (Workload(4000 * 5000, 4000), 64, True, "numba"),
        (Workload(5000 * YEAR, 5000), 4, False, "cuda"),
        (Workload(5000 * YEAR, 5000), 64, False, "numba"),
    ],
)
def test_auto_takes_the_gpu_only_where_it_is_clearly_faster(emulated, monkeypatch, job, cores, is_started, expected):
    monkeypatch.setattr(probe, "is_started", lambda: is_started)
    assert choice.backend_for("auto", job, None, cores).name == expected
    assert choice.backend_for("auto", job, 0, cores).name == "cuda"  # rows that are there already


def test_auto_goes_by_stored_speeds_unless_they_are_damaged(emulated):
    path = speeds.store_speeds(FAST_GPU)
    assert decoder("auto").fit(X).backend_ == "cuda"
    speeds.store_speeds(FAST_GPU._replace(gpu_row=1))
    assert choice.backend_for("auto", Workload(5000 * YEAR, 5000), None, 1).name == "numba"
    for damaged in ("{", "[]", '{"gpu_start": 1}', json.dumps(FAST_GPU._asdict() | {"margin": "x"})):
        path.write_text(damaged)
        assert speeds.known_speeds() == speeds.ESTIMATED


def test_speeds_are_fitted_to_what_doctor_timed():
    def check(n_series, n_rows):
        gpu, cpu = 0.1 + 2e-4 * n_series + 1e-8 * n_rows, 1e-3 * n_series + 5e-7 * n_rows
        return Check("", True, 1e3 * gpu, 1e3 * cpu, "", n_rows, n_series)

    found = Timings(check(1, 10**5), check(250, 630_000), None, check(8, 8 * 10**5)).speeds(3.0)
    assert found[:6] == pytest.approx((3.0, 0.1, 2e-4, 1e-8, 1e-3, 5e-7))


def test_the_command_starts_no_gpu_for_a_small_file(tmp_path):
    daily_bars(400, 0).to_csv(tmp_path / "small.csv")
    with emulated_gpu():
        assert mphase("decode", tmp_path / "small.csv", "--out", tmp_path / "out", "--no-pages").exit_code == 0
        assert mphase("report", tmp_path / "out").exit_code == 0
        assert not ledger.device_calls and not probe.is_started()

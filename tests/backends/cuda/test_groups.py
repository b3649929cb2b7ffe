"""A group of series as the unit of work."""

import os
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from benchmarks.host import calls_from_our_code
from mphase_gpu.backends import cuda as cuda_backend
from mphase_gpu.backends.cuda import devices
from mphase_gpu.backends.requests import Regress, Survey
from tests.conftest import mphase
from tests.emulation import cuda as stand_in
from tests.emulation import ledger
from tests.markets import daily_returns, index_returns, series_of_one_group, sizes_of_groups

X = mp.datasets.make("case2")[0][:1200]


def decoder(backend="cuda", **options):
    return mp.PhaseDecoder(**{"n_balls": 8, "backend": backend, **options})


def test_series_decoded_together_equal_single_fits(cuda):
    series = {"a": X, "bad": X[:3], "b": X[:700]}
    decoded = mp.decode_many(series, decoder())
    assert list(decoded) == ["a", "b"] and list(decoded.errors) == ["bad"]
    assert all(
        (model.labels_ == decoder().fit_predict(series[name])).mean() >= 0.995 for name, model in decoded.items()
    )


def test_series_decoded_together_share_one_search(emulated):
    mp.decode_many({"a": X, "b": X[:1170], "c": X[20:]}, decoder(refine=False))
    assert ledger.kernels.count("search") == 1


def test_the_commands_stocks_share_one_search_and_agree_with_the_cpu(emulated, tmp_path):
    for name, rows in {"a": X, "b": X[::-1], "bad": X[:3]}.items():
        pd.DataFrame(rows, columns=["x", "y"]).to_parquet(tmp_path / f"{name}.parquet")
    tables = []
    for name in ("cuda", "numpy"):
        flags = "--columns", "x,y", "--balls", 12, "--no-pages", "--backend", name
        assert mphase("decode", tmp_path, "--out", tmp_path / name, *flags).exit_code == 1
        tables.append(pd.read_parquet(tmp_path / name / "phases.parquet").fillna(-1))
    assert ledger.kernels.count("search") == 1
    assert list(tables[0]) == ["a", "b"] and (tables[0] == tables[1]).mean().min() >= 0.995


@pytest.mark.parametrize("n_phases", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_series_has_the_same_bits_in_any_company(emulated, n_phases):
    series = series_of_one_group() | {"bad": X * np.inf}
    model = decoder(n_phases=n_phases)
    with sizes_of_groups() as sizes:
        forward = mp.decode_many(series, model)
    backward = mp.decode_many(dict(reversed(series.items())), model)
    assert list(forward.errors) == ["bad"] and max(sizes) > 1
    for name, fitted in forward.items():
        for other in (backward[name], mp.decode_many({0: series[name]}, model)[0]):
            assert np.array_equal(fitted.probabilities_, other.probabilities_)


def test_only_a_single_fit_waits_for_cuml_unless_all_are_told_to(emulated):
    series = {"a": X, "long": np.tile(X, (15, 1))}
    ours = mp.decode_many(series, decoder(n_balls=4))
    assert not ledger.cuml_calls
    theirs = mp.decode_many(series, decoder("cuml", n_balls=4))
    assert ledger.cuml_calls == 4 and theirs["a"].backend_ == "cuml"
    assert all((ours[name].labels_ == theirs[name].labels_).mean() >= 0.995 for name in series)
    decoder().fit(X)
    assert ledger.cuml_calls == 6


def counts(rows, seeds, n_balls):
    series = {seed: mp.market.triplet(mp.datasets.minute_bars(rows // 360, seed)) for seed in seeds}
    ledger.reset()
    assert not mp.decode_many(series, decoder(n_balls=n_balls)).errors and not ledger.cuml_calls
    return ledger.device_calls, len(ledger.downloads)


@pytest.mark.slow
def test_the_calls_and_reads_of_a_stock_year(emulated):
    calls, reads = counts(90_720, [0], 100)
    assert calls <= 600 and reads <= 40 and ledger.operations == 3  # CuPy only turns the frame and clears two arrays


@pytest.mark.slow
def test_a_group_of_32_takes_at_most_half_as_many_calls_again_as_its_slowest_member(emulated):
    calls, reads = counts(7200, range(32), 24)
    each_calls, each_reads = zip(*(counts(7200, [seed], 24) for seed in range(32)), strict=True)
    assert calls <= 1.5 * max(each_calls) and reads <= 1.5 * max(each_reads)
    assert calls <= 2.25 * each_calls[0]  # which needs three steps, and the group eight


@pytest.mark.slow
def test_a_group_reads_back_little(emulated):
    series = {at: index_returns()[at % 2][-length:] for at, length in enumerate(range(2520, 5040, 420))}
    assert not mp.decode_many(series, decoder(n_balls=100)).errors
    assert sum(ledger.downloads) <= 1.5 * sum(map(len, series.values()))


def test_frames_of_many_years_cost_a_group_one_more_read(emulated):
    arrays = {seed: daily_returns(seed, 700) for seed in range(3)}
    frames = {seed: pd.DataFrame(rows, pd.date_range("2000", periods=700, freq="W")) for seed, rows in arrays.items()}
    plain = mp.decode_many(arrays, decoder())
    n_reads = len(ledger.downloads)
    dated = mp.decode_many(frames, decoder())
    assert len(ledger.downloads) == 2 * n_reads + 1
    assert np.array_equal(dated[1].labels_, plain[1].labels_) and dated[1].segments_["rows"].sum() == 700
    assert np.array_equal(dated[1].ball_weights_, plain[1].ball_weights_) and len(dated[1].emission_matrix()) == 700


def test_a_group_that_runs_out_of_memory_is_halved(emulated):
    series, serve = {at: X[: 600 + 5 * at] for at in range(4)}, cuda_backend.CudaBackend.run
    expected, placed = mp.decode_many(series, decoder()), []

    def short_of_memory(self, request):
        placed.extend([len(request.rows)] if isinstance(request, Survey) else [])
        if isinstance(request, Regress) and placed[-1] > 1:
            raise MemoryError
        return serve(self, request)

    with mock.patch.object(cuda_backend.CudaBackend, "run", short_of_memory):
        found = mp.decode_many(series, decoder())
    assert placed == [4, 2, 1, 1, 2, 1, 1]
    assert all(np.array_equal(found[at].probabilities_, expected[at].probabilities_) for at in series)


def test_a_missing_wait_before_cuml_is_caught(emulated):
    no_wait = mock.patch("cupy.cuda.get_current_stream", lambda: mock.Mock())
    with no_wait, pytest.raises(AssertionError, match="no wait before cuML"):
        decoder().fit(X)


def test_a_wait_on_cumls_own_thread_is_caught(emulated):
    def on_that_thread():
        return mock.Mock(synchronize=lambda: devices._cuml_thread(os.getpid(), 0).submit(wait).result())

    def wait():
        stand_in.current_stream().synchronize()

    with mock.patch("cupy.cuda.get_current_stream", on_that_thread), pytest.raises(AssertionError, match="no wait"):
        decoder().fit(X)


@pytest.mark.parametrize(("fault", "message"), [("one thread", "handle is of another"), ("device 0", "on another")])
def test_cumls_thread_on_the_wrong_device_is_caught(emulated, monkeypatch, fault, message):
    decoder().fit(X)
    thread = devices._cuml_thread(os.getpid(), 0)
    monkeypatch.setattr(devices, "_cuml_thread", lambda *_: thread)
    stand_in.set_device(1)
    if fault == "device 0":
        monkeypatch.setattr("cupy.cuda.runtime.setDevice", lambda _: None)
    with pytest.raises(AssertionError, match=message):
        decoder().fit(X)


def test_a_fit_leaves_numpys_global_generator_alone(emulated):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    decoder().fit(X)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def with_blanks(n_series):
    rows = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    return {at: rows[9 * at :][:700] for at in range(n_series)}


def test_blanks_and_durations_cost_a_group_one_launch_each(emulated):
    model = decoder(missing="partial", min_duration=60)
    decoded = mp.decode_many(series := with_blanks(3), model)
    assert [ledger.kernels.count(name) for name in ("correlate", "fill", "lasting")] == [1, 1, 1]
    for name, rows in series.items():
        assert (decoded[name].labels_ == model.set_params(backend="numpy").fit_predict(rows)).mean() >= 0.995


@pytest.mark.parametrize("options", [{}, {"missing": "partial", "min_duration": 60}])
def test_each_further_series_costs_the_host_few_calls(emulated, options):
    def calls(n_series):
        series = with_blanks(n_series) if options else {seed: daily_returns(seed, 700) for seed in range(n_series)}

        def decode():
            assert not mp.decode_many(series, decoder(**options)).errors

        return calls_from_our_code(decode)

    calls(1)
    assert 0 < (calls(24) - calls(8)) / 16 <= 1500
